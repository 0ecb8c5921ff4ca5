"""Newton's method, block factors, conjugate gradients and polytopes. They know nothing of models."""
