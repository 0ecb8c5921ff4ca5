"""Arithmetic, branches and loops that run alike in NumPy on the host and under a trace."""
