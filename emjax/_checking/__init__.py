"""The audit of a model before a fit, and the measurements behind `check`."""
