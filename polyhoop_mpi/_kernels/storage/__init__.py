"""Putting polygons into a World, taking them out, and arranging them in memory."""
