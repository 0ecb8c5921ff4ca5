"""A model from a NumPyro program: trace it on all the data, and cut one unit's density out of that trace."""
