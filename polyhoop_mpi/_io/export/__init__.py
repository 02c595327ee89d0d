"""Frames in formats for other programs."""
