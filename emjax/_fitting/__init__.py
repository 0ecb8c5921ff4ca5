"""The one loop, and what follows it: stopping, status, restarts, inference and implicit derivatives."""
