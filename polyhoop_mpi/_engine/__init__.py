"""One rank's polygons, and the time step that advances them."""
