def signal(cell, time, dt, rate):
    """Lateral inhibition, after Collier, Monk, Maini and Lewis (1996).

    The neighbours' Delta raises a cell's Notch, which lowers its own Delta.
    """
    received = cell.around.delta**2
    noise = 0.7 + 0.6 * cell.random
    cell.notch += rate * dt * (received / (0.01 + received) - cell.notch)
    cell.delta += rate * dt * (noise / (1 + 100 * cell.notch**2) - cell.delta)
    cell.type = "sender" if cell.delta > 0.5 else "default"
