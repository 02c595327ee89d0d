import math


def cut(cell, time, dt, when, x, y, radius):
    if abs(time - when) < dt / 2:
        cell.remove = math.hypot(cell.centroid.x - x, cell.centroid.y - y) < radius


def grow_where_free(cell, time, dt, rate):
    """Contact inhibition: only a cell with a free edge grows."""
    if cell.mother != -1:
        cell.type = "newborn"
    cell.alpha = rate if cell.free_fraction > 0.15 else 0.0
