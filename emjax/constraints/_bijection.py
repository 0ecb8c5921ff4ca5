"""A user's own map from free coordinates."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.precision import epsilon, float_type
from emjax._errors import ModelError
from emjax.constraints._base import Constraint, Shape


@dataclass(frozen=True, eq=False)
class Bijection(Constraint):
    """`forward(free)` is the leaf, and `inverse(leaf)` its free coordinates, which may have another shape."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]

    def __post_init__(self) -> None:
        if not (callable(self.forward) and callable(self.inverse)):
            raise ModelError("Bijection needs two functions: forward(free) and inverse(value).")

    def _free_shape(self, shape: Shape) -> Shape:
        return jax.eval_shape(lambda x: self.inverse(x), jax.ShapeDtypeStruct(shape, float_type())).shape

    def validate(self, shape: Shape) -> None:
        free = jax.ShapeDtypeStruct(self._free_shape(shape), float_type())
        if (back := jax.eval_shape(lambda x: self.forward(x), free).shape) != shape:
            raise ModelError(f"forward(inverse(value)) has shape {back}")
        if free.size > math.prod(shape):
            raise ModelError(f"inverse gives {free.size} free coordinates, so some are redundant")

    def requirement(self) -> str:
        return "a value that forward(inverse(value)) gives back, with inverse(value) finite"

    def entries(self, shape: Shape) -> np.ndarray:
        return np.arange(math.prod(self._free_shape(shape)))

    def joined_axes(self, shape: Shape) -> int:
        return 0 if self._free_shape(shape) == shape else len(shape)

    def from_free(self, free: Array, shape: Shape) -> Array:
        return self.forward(free.reshape(self._free_shape(shape)))

    def to_free(self, value: Array, margin: float) -> Array:
        free = jnp.ravel(self.inverse(value))
        far = -math.log(max(margin, epsilon()))
        return jnp.where(jnp.isinf(free), jnp.sign(free) * far, free)

    def outside(self, value: Array) -> Array:
        error = jnp.abs(self.forward(self.inverse(value)) - value)
        size = jnp.max(jnp.abs(value), initial=0)
        return ~(error <= epsilon() ** (1 / 3) * jnp.where(size > 0, size, 1))
