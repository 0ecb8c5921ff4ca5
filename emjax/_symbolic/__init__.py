"""Reading and rewriting traced programs. Only this package imports `jax.extend`."""
