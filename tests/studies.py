"""Set-ups with known results. The tests hold the model to them, and scripts/theory shows them."""

import math

import numpy as np
import shapely
from shapes import circle, traced

from polyhoop_mpi import Simulation

STILL = {"alpha": 0, "A_max": math.inf, "threads": 1}
FOAM = STILL | {"k_l": 0, "k_h": 0, "s_h": 0, "s_s": 0, "gamma": 1e3, "k_a": 1e6, "c_v": 100}
ROOT3 = math.sqrt(3)


def bubble_lattice(radius, l_max=0.08, h=0.01, **keys):
    """Four bubbles on a hexagonal lattice of side 1, whose corners start with this radius."""
    side = 1 - h / ROOT3
    hexagon = shapely.Polygon(circle(side, 6, turn=math.pi / 2))
    outline = traced(hexagon.buffer(-radius).buffer(radius), 0.7 * l_max)
    centres = [(ROOT3 * (i + j / 2 + 0.25), 1.5 * j + 0.75) for i in range(2) for j in range(2)]
    keys = FOAM | {"periodic": {"x": [0, 2 * ROOT3], "y": [0, 3]}, "h": h} | keys
    outlines = [outline + centre for centre in centres]
    return Simulation.from_arrays(outlines, l_min=l_max / 4, l_max=l_max, **keys)


def lattice_pressure(radius):
    """Measured, and by Princen's formula for the area that the bubbles end with."""
    simulation = bubble_lattice(radius)
    simulation.advance(6000)
    frame, side = simulation.frame(), 1 - 0.01 / ROOT3
    r = math.sqrt((1.5 * ROOT3 * side**2 - frame["area"].mean()) / (2 * ROOT3 - math.pi))
    return -frame.stress[:2].mean(), 1e3 / r * (side - 2 * r / ROOT3)


def sheared_lattice(strains, radius=0.04):
    """For each strain, σ_xy after a rest, and that of a dry foam."""
    keys = {"l_max": 0.025, "h": 0.004, "dt": 2e-5, "k_r": 2e8, "k_a": 1e7, "c_v": 25}
    simulation, results, reached = bubble_lattice(radius, **keys), [], 0.0
    for strain in strains:
        simulation.set("periodic.shear_rate", (strain - reached) / (5000 * 2e-5))
        simulation.advance(5000)
        simulation.set("periodic.shear_rate", 0)
        simulation.advance(25_000)
        reached = strain
        dry = 2e3 * strain / (ROOT3 * math.sqrt(strain**2 + 4))
        results.append((simulation.measure()["stress_xy"], dry))
    return results


def squeezed_ring(gap):
    """The force on the upper plate, and the elastica's. The ring's radius is 1."""
    start, h, k_b = 2.04, 0.02, 10.0
    plates = [
        {"kind": "box", "width": 4, "height": 0.2, "center": [0, sign * (start / 2 + 0.1)]}
        | {"type": name, "spacing": 0.02}
        for name, sign in (("top", 1), ("bottom", -1))
    ]
    speed = (start - gap - 2 * h) / 2
    types = {"top": {"wall_velocity": [0, -speed]}, "bottom": {"wall_velocity": [0, speed]}}
    keys = {"k_a": 0, "gamma": 0, "k_l": 1e5, "k_b": k_b, "h": h, "k_r": 1e5, "c_v": 8, "c_c": 10}
    simulation = Simulation.from_arrays(
        [circle(1, 80)], generate=plates, types=types, **FOAM | keys
    )
    simulation.advance(10_000)
    for name in types:
        simulation.set(f"types.{name}.wall_velocity", [0, 0])
    simulation.advance(30_000)
    return simulation.measure()["force_top_y"], 5.742 * k_b / gap**2


def compressed_discs(seed=0, count=64):
    """Rows of packing fraction, pressure, and contacts of the discs that are no rattlers."""
    radius, h = 0.5, 0.01
    side = math.sqrt(count / 2 * math.pi * radius**2 * (1 + 1.4**2) / 0.45)
    packings = [
        {"kind": "packing", "inside": "periodic", "count": count // 2, "radius": r, "spacing": 0.06}
        for r in (1.4 * radius, radius)
    ]
    keys = {"gamma": 2e4, "k_a": 1e7, "c_v": 2, "l_min": 0.01, "l_max": 0.1, "h": h, "seed": seed}
    box = {"x": [0, side], "y": [0, side]}
    simulation = Simulation(generate=packings, periodic=box, **FOAM | keys | {"k_r": 4e6})
    rows = []
    for wanted in (0.78, *np.arange(0.80, 0.875, 0.01)):
        steps = 2000 if rows else 6000
        rate = math.log(simulation.measure()["packing_fraction"] / wanted) / (2 * steps * 1e-4)
        simulation.set("periodic.stretch_rate", [rate, rate])
        simulation.advance(steps)
        simulation.set("periodic.stretch_rate", [0, 0])
        simulation.advance(10_000)
        frame = simulation.frame()
        held = frame["neighbors"][frame["neighbors"] >= 3]
        contacts = held.mean() if len(held) else 0.0
        rows.append((frame.packing_fraction, -frame.stress[:2].mean(), contacts))
    return np.array(rows[1:])  # the first stage only gets it near


def onset(packing, pressure):
    """Where the straight rise of the pressure starts."""
    return np.polyfit(pressure[-3:], packing[-3:], 1)[1]


def exchange_gas(cell, time, dt, permeability):
    cell.target_area += (
        permeability * dt * cell.contact_length * (cell.around.pressure - cell.pressure)
    )


def coarsening_rates(count=60):
    """For each bubble that keeps its neighbours: their number, and dA/dt in von Neumann's unit."""
    side, permeability = math.sqrt(2 * count), 4e-6
    foam = [{"kind": "voronoi", "inside": "periodic", "count": count, "relax": 5}]
    keys = {"l_min": 0.015, "l_max": 0.06, "k_a": 3e6, "c_v": 10, "s_h": 0.01, "k_r": 2e7}
    box = {"x": [0, side], "y": [0, side]}
    simulation = Simulation(generate=foam, periodic=box, **FOAM | keys)
    simulation.advance(12_000)
    simulation.add_rule(exchange_gas, every=4, permeability=permeability)
    simulation.advance(2000)
    before = simulation.frame()
    simulation.advance(4000)
    after = simulation.frame()
    rates = (after["area"] - before["area"]) / (after.time - before.time)
    kept = before["neighbors"] == after["neighbors"]
    return after["neighbors"][kept], rates[kept] / (permeability * 2e3 * math.pi / 3)


def morphogen_error(spacing, length=1.0):
    """The largest error of the steady profile from a side held at 1, with the far side closed."""
    chemical = {"D": 1e4, "decay": 1e4 / length**2, "boundary": {"x_low": 1}}
    grid = {"x": [0, 8], "y": [-2, 2], "spacing": spacing}
    simulation = Simulation.from_arrays(
        [circle(0.5, 24, (4, 0))], grid=grid, chemicals={"c": chemical}, **STILL
    )
    simulation.advance(60)
    profile = simulation.frame().chemical("c")
    x = (np.arange(profile.shape[1]) + 0.5) * spacing
    return np.abs(profile - np.cosh((8 - x) / length) / np.cosh(8 / length)).max()


RULES = """
def live(cell, time, dt):
    cell.signal += 30 * dt * (cell.around.signal + cell.c - cell.signal)
    cell.secretion.c = 40.0 * cell.free_fraction + cell.random
    cell.alpha = 6.0 if cell.pressure < cell.around.pressure else 3.0
    cell.type = "high" if cell.gradient.c.x > 0 else "default"
    cell.divide = cell.area > 0.9
"""
LIVING = """
frames = 4
steps_per_frame = 255
log_every = 100
min_vertices_per_rank = 1
min_vertices_per_thread = 1
variables = { signal = 0.5 }
types.high = { gamma = 1200, chemicals.c.D = 5 }
pairs = [{ types = ["high", "high"], k_h = 2e5 }]
periodic.x = [0, 8]
grid = { y = [-4, 4], spacing = 0.25 }
chemicals.c = { D = 30, decay = 2, boundary.y_low = 1 }
rules = [{ file = "rules.py", function = "live", every = 20 }]
generate = [
    { kind = "box", name = "band", guide = true, width = 20, height = 4 },
    { kind = "honeycomb", inside = ["periodic", "band"], side = 0.55, vertices = 24, disorder = 1 },
]
"""


def living_case(folder):
    (folder / "rules.py").write_text(RULES)
    (folder / "case.toml").write_text(LIVING)
    return folder / "case.toml"
