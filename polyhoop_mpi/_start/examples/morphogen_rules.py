def choose_fate(cell, time, dt, high, low):
    """The French flag: two thresholds of one gradient."""
    if cell.morphogen > high:
        cell.type = "near"
    elif cell.morphogen > low:
        cell.type = "middle"
    else:
        cell.type = "far"
