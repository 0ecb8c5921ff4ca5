"""Passes for a multilevel model, whose one unit is the whole data. Its E-step is too costly to be done twice."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.control import map_in_batches, take
from emjax._arrays.derivatives import derivatives
from emjax._passes.pointwise import Pointwise
from emjax._passes.sums import Matrices, Sums

#: The numbers that the directions which are differentiated at once may hold.
_NUMBERS = 2**21


class Whole(Pointwise):
    def sums(self, x: Array, totals: bool) -> Sums:
        score, (value, _) = self._pass(x)
        return Sums(value, jnp.abs(value) + self.problem.n_obs, score, None, None)

    def curvature(self, x: Array, totals: bool, identity: str) -> tuple[Sums, Matrices]:
        score, change, (value, z) = jax.linearize(self._pass, x, has_aux=True)
        nesting = self.problem.units.unit["nesting"]
        limit = max(1, _NUMBERS // (self.problem.units.size + nesting.side**2))
        observed = -map_in_batches(change, jnp.eye(len(x)), limit)
        complete = -derivatives(lambda x: self._slope(x, z), x, None, max(limit, self.problem.tangents))[1]
        sums = Sums(value, jnp.abs(value) + self.problem.n_obs, score, None, None)
        return sums, Matrices(complete, complete - observed, None)

    def score(self, x: Array) -> Array:
        return self._pass(x)[0]

    def _pass(self, x: Array) -> tuple[Array, Any]:
        self.problem.units.count_pass()
        points = self.model.points(self.params(x), take(self.problem.units.data, 0), None)
        z = take(points.z, 0)
        return self._slope(x, z), (points.log_evidence, z)

    def _slope(self, x: Array, z: Any) -> Array:
        return jax.grad(lambda x: self.model.joint(self.params(x), z, take(self.problem.units.data, 0)))(x)
