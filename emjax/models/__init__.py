"""Ready-made models. Each is an ordinary `emjax.Model`, written with the public API alone."""

from emjax.models._gaussian_mixture import GaussianMixture

__all__ = ["GaussianMixture"]
