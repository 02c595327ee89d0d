"""Compiled code that works on one rank's World. It knows nothing of MPI or files."""
