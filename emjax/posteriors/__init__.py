"""Posteriors: each turns one unit into weighted points, which is the E-step."""

from emjax.posteriors._censored import Censored
from emjax.posteriors._discrete import Discrete
from emjax.posteriors._expectation import Expectation
from emjax.posteriors._gaussian import Gaussian
from emjax.posteriors._mcmc import MCMC
from emjax.posteriors._quadrature import Quadrature
from emjax.posteriors._sampler import Sampler
from emjax.posteriors._weighted import Weighted

__all__ = ["MCMC", "Censored", "Discrete", "Expectation", "Gaussian", "Quadrature", "Sampler", "Weighted"]
