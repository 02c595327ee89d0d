"""The model in plain brute-force NumPy. Each function says what a tuned kernel must compute.

Nothing here calls the package: it only reads ensembles and cases.
"""

from typing import NamedTuple

import numpy as np


def _dot(a, b):
    return (a * b).sum(axis=-1)


def _wedge(a, b):
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _perp(a):
    return np.stack([-a[..., 1], a[..., 0]], axis=-1)


def _norm(a):
    return np.sqrt(_dot(a, a))


def _before(a, count=1):
    return np.roll(a, count, axis=0)


def _after(a):
    return np.roll(a, -1, axis=0)


def _each(ensemble):
    return zip(ensemble.polygons, np.split(ensemble.vertices, ensemble.offsets[1:-1]), strict=False)


def area(r):
    return _wedge(r - r[0], _after(r) - r[0]).sum() / 2


def _rest_lengths(polygon, vertices):
    """Stored rest lengths, scaled to the perimeter that Q and A0 ask for."""
    l0 = vertices["rest_length"]
    return l0 * np.sqrt(4 * np.pi * polygon["Q"] * polygon["target_area"]) / l0.sum()


def _hoop_forces(polygon, vertices, case):
    r, v = vertices["position"], vertices["velocity"]
    e = _after(r) - r
    l = _norm(e)
    n = _perp(_before(e) + e)
    d = _wedge(_before(e), e)

    force = polygon["k_a"] / 2 * (area(r) - polygon["target_area"]) * n

    strain = l / _rest_lengths(polygon, vertices) - 1
    tension = polygon["gamma"] + polygon["tension_offset"] + polygon["k_l"] * strain
    pull = (tension / l)[:, None] * e
    force += pull - _before(pull)

    if polygon["k_b"]:
        b = (_before(l) * l + _dot(_before(e), e))[:, None]
        a = d[:, None] / b
        weight = a / ((_before(l) + l)[:, None] / 2 * b)
        gradient = (
            _before(weight) * (_perp(_before(e, 2)) - _before(a) * _before(e, 2))
            - weight * (n + a * (e - _before(e)))
            + _after(weight) * (_perp(_after(e)) + _after(a) * _after(e))
        )
        force -= 4 * polygon["k_b"] * gradient

    y = r[:, 1]
    lift = (_before(y) + y + _after(y))[:, None] * n - np.outer(d, [0, 1])
    force += polygon["rho"] * case.g * polygon["phase"] / 6 * lift
    force[:, 1] -= polygon["g_l"]

    damping = polygon["c_v"] + polygon["rho"] * polygon["c_d"] / 4 * np.abs(_dot(v, n))
    heading = np.array([np.cos(polygon["polarity"]), np.sin(polygon["polarity"])])
    return force - damping[:, None] * v + polygon["c_v"] * polygon["propulsion"] * heading


def polygon_forces(ensemble, case):
    """All but contacts and vertex noise, as (vertices, 2). Rigid vertices get 0."""
    return np.concatenate(
        [
            np.zeros((len(vertices), 2))
            if polygon["rigid"]
            else _hoop_forces(polygon, vertices, case)
            for polygon, vertices in _each(ensemble)
        ]
    )


class _Mesh(NamedTuple):
    """One entry a vertex."""

    owner: np.ndarray
    previous: np.ndarray
    following: np.ndarray


def _mesh(ensemble):
    rings = np.split(np.arange(len(ensemble.vertices)), ensemble.offsets[1:-1])
    return _Mesh(
        np.repeat(np.arange(len(ensemble)), ensemble.polygons["size"]),
        np.concatenate([_before(ring) for ring in rings]),
        np.concatenate([_after(ring) for ring in rings]),
    )


def _project(r, p, n, m):
    """xi of P on the line from N to M, and the vector to P from that segment's closest point."""
    edge, to_p = r[m] - r[n], r[p] - r[n]
    xi = _dot(to_p, edge) / _dot(edge, edge)
    gap = to_p - np.maximum(xi, 0)[:, None] * edge
    return xi, np.where(xi[:, None] > 1, r[p] - r[m], gap)


def _candidates(ensemble, mesh, reach):
    """Every (P, N) near enough for P to be within `reach` of one of N's edges."""
    r = ensemble.vertices["position"]
    x, y = r[:, 0].copy(), r[:, 1].copy()
    l = _norm(r[mesh.following] - r)
    limit = (1.001 * (reach + np.maximum(l, l[mesh.previous]))) ** 2
    found = [
        np.argwhere((x[k : k + 128, None] - x) ** 2 + (y[k : k + 128, None] - y) ** 2 < limit)
        + np.array([k, 0])
        for k in range(0, len(r), 128)
    ]
    return np.concatenate(found).T


class Contacts(NamedTuple):
    """Vertex P against the edge from node N to M. Indices count through the whole ensemble."""

    p: np.ndarray
    n: np.ndarray
    m: np.ndarray
    xi: np.ndarray
    gap: np.ndarray  # from the edge to P

    def where(self, chosen):
        return Contacts(*(column[chosen] for column in self))


def _approaches(ensemble, mesh, reach):
    r = ensemble.vertices["position"]
    p, n = _candidates(ensemble, mesh, reach)
    allowed = (p != n) & (p != mesh.previous[n]) & (p != mesh.following[n])
    allowed &= ensemble.polygons["rigid"][mesh.owner[n]] == 0
    p, n = p[allowed], n[allowed]
    back, ahead = (_project(r, p, n, end[n])[1] for end in (mesh.previous, mesh.following))
    m = np.where(_dot(back, back) <= _dot(ahead, ahead), mesh.previous[n], mesh.following[n])
    xi, gap = _project(r, p, n, m)
    return Contacts(p, n, m, np.maximum(xi, 0), gap).where((xi <= 1) & (_norm(gap) < reach))


def contacts(ensemble, case):
    """Every pair (P, N) that exerts a force."""
    mesh = _mesh(ensemble)
    found = _approaches(ensemble, mesh, case.h + case.s_h + case.s_s)
    if case.l_min >= case.h:
        return found
    r = ensemble.vertices["position"]
    lengths = np.split(_norm(r[mesh.following] - r), ensemble.offsets[1:-1])
    arc = np.concatenate([np.cumsum(l) - l for l in lengths])
    perimeter = np.array([l.sum() for l in lengths])[mesh.owner[found.p]]
    ways = np.abs(arc[found.p] - arc[[found.n, found.m],])
    shortest = np.minimum(ways, perimeter - ways).min(axis=0)
    return found.where((mesh.owner[found.p] != mesh.owner[found.n]) | (shortest > case.h))


def _pair_values(ensemble, case, found, name):
    """The value for each contact's pair of types; 0 within one polygon."""
    owner = _mesh(ensemble).owner
    first, second = owner[found.p], owner[found.n]
    types = ensemble.polygons["type"]
    types = case.pair_classes()[types]
    return np.where(first == second, 0, case.pair_table(name)[types[first], types[second]])


def contact_forces(ensemble, case):
    """(vertices, 2). Rigid vertices get 0."""
    found = p, n, m, xi, gap = contacts(ensemble, case)
    v, D = ensemble.vertices["velocity"], _norm(gap)
    u = gap / D[:, None]
    w = v[p] - (1 - xi[:, None]) * v[n] - xi[:, None] * v[m]

    k_h = _pair_values(ensemble, case, found, "k_h")
    h, s_h, s_s = case.h, case.s_h, case.s_s
    softening = k_h * (s_h / s_s if s_s else 0) * (D - h - s_h - s_s)
    elastic = np.select([h > D, h + s_h > D], [case.k_r * (h - D), k_h * (h - D)], softening)
    F = elastic - case.c_c * _dot(w, u)

    sliding = _wedge(u, w)
    friction = _pair_values(ensemble, case, found, "mu") * np.abs(F) * np.sign(sliding)
    f = F[:, None] * u - friction[:, None] * _perp(u)

    force = np.zeros_like(v)
    for vertex, share in ((p, np.ones_like(xi)), (n, xi - 1), (m, -xi)):
        np.add.at(force, vertex, share[:, None] * f)
    force[np.repeat(ensemble.polygons["rigid"], ensemble.polygons["size"]) != 0] = 0
    return force


def neighbor_pairs(ensemble, case):
    """The set of (smaller id, larger id) of outlines that come within the contact range."""
    mesh, reach = _mesh(ensemble), case.h + case.s_h + case.s_s
    p, n = _candidates(ensemble, mesh, reach)
    _, gap = _project(ensemble.vertices["position"], p, n, mesh.following[n])
    ids = ensemble.polygons["id"][mesh.owner]
    near = (_norm(gap) < reach) & (ids[p] != ids[n])
    return set(map(tuple, np.sort([ids[p[near]], ids[n[near]]], axis=0).T.tolist()))


def neighbors(ensemble, case):
    """How many neighbours each polygon has."""
    ends = [end for pair in neighbor_pairs(ensemble, case) for end in pair]
    return np.array([ends.count(polygon_id) for polygon_id in ensemble.polygons["id"].tolist()])


def due_pairs(ensemble, depth):
    """Rows of (polygon of P, P, polygon of the edge, edge) closer than `depth` = theta h.

    The closest come first. Vertices and edges count within their polygon. Types are not heeded.
    """
    mesh = _mesh(ensemble)
    found = _approaches(ensemble, mesh, depth)
    found = found.where(ensemble.polygons["rigid"][mesh.owner[found.p]] == 0)
    found = found.where(np.argsort(_norm(found.gap), kind="stable"))
    edge = np.where(mesh.following[found.n] == found.m, found.n, found.m)
    first, second, starts = mesh.owner[found.p], mesh.owner[edge], ensemble.offsets
    return np.column_stack([first, found.p - starts[first], second, edge - starts[second]])


def remesh(vertices, case, rigid=False):
    """One polygon's vertices after a round of remeshing. Which of them comes first is free."""
    ring = [vertex.copy() for vertex in vertices]
    # The current vertex is kept in front. `ahead` counts the edges not yet passed.
    ring, ahead = ring[-1:] + ring[:-1], len(ring)
    while ahead:
        here, there = ring[:2]
        length = _norm(there["position"] - here["position"])
        middle = here.copy()
        for name in ("position", "velocity"):
            middle[name] = (here[name] + there[name]) / 2
        if length > case.l_max:
            here["rest_length"] = middle["rest_length"] = here["rest_length"] / 2
            ring.insert(1, middle)
            ahead += 1
        elif length < case.l_min and len(ring) > 3 and not rigid:
            ring[-1]["rest_length"] += here["rest_length"] / 2
            middle["rest_length"] = there["rest_length"] + here["rest_length"] / 2
            ring[:2] = [middle]
            ahead = max(ahead - 1, 1)
        else:
            ring.append(ring.pop(0))
            ahead -= 1
    return np.array(ring, vertices.dtype)


def _hoop_energy(polygon, vertices, case):
    r = vertices["position"]
    e = _after(r) - r
    l, l0 = _norm(e), _rest_lengths(polygon, vertices)
    turn = 2 * _wedge(_before(e), e) / (_before(l) * l + _dot(_before(e), e))
    moment = (_wedge(r, _after(r)) * (r + _after(r))[:, 1]).sum() / 6
    return {
        "kinetic": (vertices["velocity"] ** 2).sum() / 2,
        "area": polygon["k_a"] / 2 * (area(r) - polygon["target_area"]) ** 2,
        "tension": (polygon["gamma"] + polygon["tension_offset"]) * l.sum(),
        "elasticity": polygon["k_l"] / 2 * ((l / l0 - 1) ** 2 * l0).sum(),
        "bending": polygon["k_b"] / 2 * (turn**2 / ((_before(l) + l) / 2)).sum(),
        "buoyancy": polygon["rho"] * case.g * polygon["phase"] * moment,
        "weight": polygon["g_l"] * r[:, 1].sum(),
    }


def energy(ensemble, case):
    """By term, over the non-rigid polygons. A contact's energy is 0 at the end of its range."""
    hoops = [_hoop_energy(*hoop, case) for hoop in _each(ensemble) if not hoop[0]["rigid"]]
    terms = {name: sum(hoop[name] for hoop in hoops) for name in hoops[0]}

    found = contacts(ensemble, case)
    s, s_h, s_s = _norm(found.gap) - case.h, case.s_h, case.s_s
    k_h = _pair_values(ensemble, case, found, "k_h")
    k_s = k_h * (s_h / s_s if s_s else 0)
    hardening = k_h * (np.clip(s, 0, s_h) ** 2 - s_h**2)
    softening = -k_s * (s_h + s_s - np.maximum(s, s_h)) ** 2
    terms["contact"] = (case.k_r * np.minimum(s, 0) ** 2 + hardening + softening).sum() / 2
    return terms
