"""Latents that are put together: parts of a unit, chains, mixtures of models, and independent factors."""
