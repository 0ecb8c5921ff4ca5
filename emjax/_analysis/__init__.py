"""What is done with a fit: latents, forecasts, profiles, bootstraps, comparisons and checks."""
