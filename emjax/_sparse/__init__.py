"""Gaussian elimination of a sparse precision: planned once in NumPy, and carried out in JAX."""
