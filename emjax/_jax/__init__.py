"""Tools over JAX itself. They know nothing of EM."""
