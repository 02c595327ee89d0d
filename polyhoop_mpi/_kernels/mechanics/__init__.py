"""Forces within a polygon, and the integration of motion."""
