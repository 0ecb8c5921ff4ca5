"""The one loop and its driver: stopping, status, restarts, checkpoints and implicit derivatives."""
