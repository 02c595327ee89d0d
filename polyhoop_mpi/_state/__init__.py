"""What a run consists of, and the geometry and random numbers that all parts share."""
