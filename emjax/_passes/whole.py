"""Passes where all the data is one unit, as in a multilevel model. Its E-step is too costly to be done twice.

A search for the mode begins at that of the last point, from where it takes two or three steps.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.control import take, zeros_for
from emjax._passes.pointwise import Pointwise
from emjax._passes.problem import Problem
from emjax._passes.sums import Matrices, Sums


class Whole(Pointwise):
    def __init__(self, problem: Problem, start: Any, *, through: bool = False) -> None:
        super().__init__(problem, None, through=through)
        self._start = start

    def sums(self, x: Array, totals: bool) -> Sums:
        z, found = self._e_step(x)
        return self._with(self._slope(x, z), *found)

    def curvature(self, x: Array, totals: bool, identity: str) -> tuple[Sums, Matrices]:
        """By Oakes's identity."""

        def slope_given(at: Array) -> tuple[Array, Any]:
            z, found = self._e_step(at)
            return self._slope(x, z), (z, found)

        _, change, (z, found) = jax.linearize(slope_given, x, has_aux=True)
        score, bend = jax.linearize(lambda x: self._slope(x, z), x)
        # One direction at a time: an elimination gains nothing from a batch, which would only fill the memory.
        missing, hessian = jax.lax.map(lambda axis: (change(axis), bend(axis)), jnp.eye(len(x)))
        return self._with(score, *found), Matrices(-hessian, missing, None)

    def score(self, x: Array) -> Array:
        return self._slope(x, self._e_step(x)[0])

    def _with(self, score: Array, value: Array, mode: Any) -> Sums:
        return Sums(value, jnp.abs(value) + self.problem.n_obs, score, None, None, mode=mode)

    def _e_step(self, x: Array) -> tuple[Any, Any]:
        """The posterior's one point; with the log-likelihood, and the mode if it is kept."""
        self.problem.units.count_pass()
        model, params, obs = self.model, self.params(x), take(self.problem.units.data, 0)
        if (shapes := self.problem.first_guess) is None:
            points, mode = model.points(params, obs, None), None
        else:
            start = zeros_for(shapes) if self._start is None else self._start
            points, mode = model.posterior.resumed(model.density, params, obs, start)
        return take(points.z, 0), (points.log_evidence, jax.lax.stop_gradient(mode))

    def _slope(self, x: Array, z: Any) -> Array:
        return jax.grad(lambda x: self.model.joint(self.params(x), z, take(self.problem.units.data, 0)))(x)
