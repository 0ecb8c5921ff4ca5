"""Normal posteriors: exact, or by Laplace's approximation."""
