"""Chemicals on a grid: which cells a polygon covers, and diffusion."""
