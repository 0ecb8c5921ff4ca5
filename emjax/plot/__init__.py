"""Pictures of fits. Each function draws on `ax`, or on a new figure, and returns the axes.

They need matplotlib, which is imported at the first call.
"""

from emjax.plot._course import convergence, modes
from emjax.plot._latent import mixture, states
from emjax.plot._lower_bound import lower_bound
from emjax.plot._outcomes import predictions, residuals
from emjax.plot._uncertainty import estimates, missing_information, profile

__all__ = [
    "convergence",
    "estimates",
    "lower_bound",
    "missing_information",
    "mixture",
    "modes",
    "predictions",
    "profile",
    "residuals",
    "states",
]
