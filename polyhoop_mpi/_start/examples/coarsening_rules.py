def exchange_gas(cell, time, dt, permeability, least=0.1):
    """What one bubble loses through a film, its neighbour gains."""
    flow = permeability * cell.contact_length * (cell.around.pressure - cell.pressure)
    cell.target_area = max(cell.target_area + flow * dt, least / 2)
    cell.remove = cell.area < least  # its tension is about to collapse it
