"""How Python becomes machine code: Numba options, the cache, vector types, threads."""
