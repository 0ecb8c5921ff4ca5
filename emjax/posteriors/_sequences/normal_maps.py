"""What a run of steps does to a normal state, in forms that compose, so that a recursion can be parallel in time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from emjax.posteriors._normal.gaussian import covariance_root


class Normal(NamedTuple):
    mean: Array
    cov: Array

    def moved(self, matrix: Array, offset: Array, noise: Array) -> "Normal":
        cov = matrix @ self.cov @ matrix.T + noise
        return Normal(matrix @ self.mean + offset, (cov + cov.T) / 2)


class Filtering(NamedTuple):
    """Of the state x at the first step: the observations' log-likelihood, `slope · x - x · information · x / 2`.

    And given them, the state after the last step, which is `matrix @ x` plus the normal `rest`.
    """

    slope: Array
    information: Array
    matrix: Array
    rest: Normal

    def after(self, predicted: Normal) -> Normal:
        return self._given(predicted)[0].moved(self.matrix, *self.rest)

    def then(self, later: "Filtering") -> "Filtering":
        between, kept = later._given(self.rest)
        carried = kept @ self.matrix
        information = self.information + carried.T @ later.information @ self.matrix
        return Filtering(
            self.slope + (later.slope - later.information @ self.rest.mean) @ carried,
            (information + information.T) / 2,
            later.matrix @ carried,
            between.moved(later.matrix, *later.rest),
        )

    def _given(self, prior: Normal) -> tuple[Normal, Array]:
        """x given the observations; and the matrix by which its mean follows the prior's, with nothing subtracted."""
        factor, one = jnp.linalg.cholesky(prior.cov), jnp.eye(len(prior.cov))
        spread = covariance_root(one + factor.T @ self.information @ factor)[0]
        half = factor @ spread.T
        kept = half @ spread @ solve_triangular(factor, one, lower=True)
        return Normal(kept @ prior.mean + half @ (self.slope @ half), half @ half.T), kept


class Smoothing(NamedTuple):
    """The earlier state is `own`, corrected by the `gain` times how far the later one is from what was `predicted`."""

    gain: Array
    predicted: Normal
    own: Normal

    def before(self, after: Normal) -> Normal:
        return Normal(*map(jnp.subtract, after, self.predicted)).moved(self.gain, *self.own)

    def then(self, earlier: "Smoothing") -> "Smoothing":
        return Smoothing(earlier.gain @ self.gain, self.predicted, earlier.before(self.own))
