"""The contact between a vertex P and an edge from a to b, several pairs at a time.

The model takes, for P and each node, the closer of the node's two edges. Here each edge is looked
at once and gets a weight: the number of its two nodes that take it.
"""

import math
from typing import Any

import numpy as np

from polyhoop_mpi._compile.jit import inline
from polyhoop_mpi._compile.lane_memory import gather
from polyhoop_mpi._compile.lanes import (
    Lanes,
    Mask,
    Vectors,
    bits,
    cross,
    dot,
    maximum,
    multiply_add,
    perp,
    select,
    sqrt,
)
from polyhoop_mpi._state.world import Record

Places = Any  # where the vertices of several pairs are stored


@inline
def touches(position: np.ndarray, vertices: Places, edges: Places, reach_squared: float) -> Mask:
    """Whether P is within reach, and faces either the edge or the corner at its end."""
    p, a, b = gather(position, vertices, 0), gather(position, edges, 0), gather(position, edges, 1)
    e, from_end = b - a, p - b
    height = cross(e, from_end)
    at_edge = (dot(p - a, e) >= 0.0) & (height * height < reach_squared * dot(e, e))
    at_corner = dot(from_end, gather(position, edges, 2) - b) <= 0.0
    at_corner &= dot(from_end, from_end) < reach_squared
    beyond = dot(from_end, e) > 0.0
    return (beyond & at_corner) | (~beyond & at_edge)


@inline
def _nearness(d: Vectors, own: Vectors, other: Vectors) -> tuple[Lanes, Lanes, Mask]:
    """For P at d from a node, and both its edges pointing away from it: two numbers in the ratio
    of P's squared distances to `own`, which it faces, and to `other`; and whether it faces that.
    """
    along, other_squared = dot(d, other), dot(other, other)
    overshoot, height = maximum(along - other_squared, 0.0), cross(other, d)
    to_other = multiply_add(overshoot, overshoot, height * height) * dot(own, own)
    return cross(own, d) * cross(own, d) * other_squared, to_other, along > 0.0


@inline
def approach(
    position: np.ndarray, vertices: Places, edges: Places, by_start: Lanes, by_end: Lanes
) -> tuple[Vectors, Lanes, Lanes, Lanes]:
    """The unit vector u, the distance D, ξ from a, and the weight of pairs that touch.

    `by_start` and `by_end` are 1 where that node may take part at all, else 0.
    """
    p, a, b = gather(position, vertices, 0), gather(position, edges, 0), gather(position, edges, 1)
    before, after = gather(position, edges, -1), gather(position, edges, 2)
    e, from_start, from_end = b - a, p - a, p - b
    along, at_corner = dot(from_start, e), dot(from_end, e) > 0.0

    by_start = select((along > 0.0) & ~at_corner, by_start, 0.0)
    if bits(((dot(from_start, before - a) > 0.0) & ~at_corner) | (dot(from_end, after - b) > 0.0)):
        to_own, to_other, rival = _nearness(from_start, e, before - a)
        by_start = select(rival & (to_other <= to_own), 0.0, by_start)
        to_own, to_other, rival = _nearness(from_end, -e, after - b)
        by_end = select(rival & (to_other < to_own), 0.0, by_end)

    normal = select(at_corner, from_end, perp(e))
    inverse_length = 1.0 / sqrt(dot(normal, normal))
    height = dot(from_end, normal)
    u = normal * select(height < 0.0, -inverse_length, inverse_length)
    xi = select(at_corner, 1.0, along * inverse_length * inverse_length)
    return u, abs(height) * inverse_length, xi, by_start + by_end


@inline
def elastic_force(model: Record, k_h: Lanes, distance: Lanes) -> Lanes:
    """E: repulsion below h, then adhesion that hardens over s_h and softens over s_s."""
    overlap = model.h - distance
    softened = model.softening * (distance - model.reach)
    adhesion = k_h * select(distance < model.h + model.s_h, overlap, softened)
    return select(overlap > 0.0, model.k_r * overlap, adhesion)


@inline
def elastic_energy(model: Record, k_h: float, distance: float) -> float:
    """The potential of E, which is 0 out of reach."""
    gap, rest = distance - model.h, model.reach - distance
    if gap >= model.s_h:
        return -0.5 * k_h * model.softening * rest * rest
    binding = 0.5 * k_h * model.s_h * (model.reach - model.h)
    return 0.5 * (model.k_r if gap < 0.0 else k_h) * gap * gap - binding


@inline
def contact_force(
    model: Record, k_h: Lanes, mu: Lanes, weight: Lanes, u: Vectors, distance: Lanes, w: Vectors
) -> Vectors:
    """The force on P at relative velocity w. NaN, which stops the run, if dt cannot resolve it."""
    parting = dot(w, u)
    normal = multiply_add(-model.c_c, parting, elastic_force(model, k_h, distance))
    sound = (parting > -model.closing_limit) & (abs(normal) < model.force_limit)
    normal = select(sound | (weight <= 0.0), weight * normal, math.nan)
    force = normal * u
    if model.has_friction:
        sliding = cross(u, w)
        friction = select(abs(sliding) > 0.0, mu * abs(normal), 0.0)
        force -= select(sliding < 0.0, -friction, friction) * perp(u)
    return force
