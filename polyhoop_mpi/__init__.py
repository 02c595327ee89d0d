"""Soft particles in two dimensions, with the same bits on any number of ranks and threads."""

__version__ = "0.1.0"
