"""Predictions and residuals: a model's `outcome`, averaged over what is known of the latents and the parameters."""
