"""All that a program and one data set give: the units, their density and its posterior, checked against NumPyro."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax._data.padded import Padded
from emjax._data.ragged import bucket_members
from emjax._errors import ModelError
from emjax._model import Density
from emjax._numpyro.check import check_density
from emjax._numpyro.cuts import Cutter
from emjax._numpyro.latents import Latents
from emjax._numpyro.layout import laid_out
from emjax._numpyro.program import Program
from emjax._numpyro.units import Units
from emjax._runtime.compiled import compiled
from emjax._runtime.user_functions import wrapped_anew


class UsersCode:
    """A function that is made from the user's program. Like the user's own, the cache knows it by its trace."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn, self.__module__ = fn, "numpyro"

    def __call__(self, *args: Any) -> Any:
        return self.fn(*args)


class Reading:
    def __init__(self, program: Program, by: str | None) -> None:
        self.program, self.cutter = program, Cutter(program.graph)
        self.layout = laid_out(program, self.cutter, by)
        self.units = Units(program, self.cutter, self.layout)
        self.latents = Latents(program.latents, self.layout)
        if self.layout.of_rows and self.units.sizes.sum() > len(self.layout.blocks[0].units):
            raise ModelError(
                f"Site {self.layout.of_rows[0]!r} has an entry for each row of one plate, and some units have more "
                "rows in another. Write this as an emjax.Model, with Each."
            )

    def check(self, source: "Reading") -> None:
        """Raises unless the functions of `source` give NumPyro's density on this data."""
        check_density(self.program, lambda params, free: self._terms(source.units, params, free))

    def _terms(self, source: Units, params: Any, free: dict[str, np.ndarray]) -> np.ndarray:
        z = {name: self._by_unit(name, value) for name, value in free.items()}
        density, sizes = wrapped_anew(Density(UsersCode(_summed(source.log_joint)))), self.units.sizes
        terms = np.empty(len(sizes) + 1)
        for members in (sizes.any() and bucket_members(sizes.clip(1))) or [np.arange(len(sizes))]:

            def taken(leaf: Any, members: np.ndarray = members) -> np.ndarray:
                padded = isinstance(leaf, Padded)
                return leaf.of_groups(members, max(1, sizes[members].max())) if padded else leaf[members]

            own = ({key: taken(leaf) for key, leaf in part.items()} for part in (z, self.units.data))
            terms[members] = _each_unit(density, params, *own)
        terms[-1] = 0 if source.log_prior is None else source.log_prior(params)
        return terms

    def _by_unit(self, name: str, value: np.ndarray) -> Any:
        axes = self.layout.axes[name]
        rows = np.moveaxis(value, axes, range(len(axes))).reshape(-1, *self.latents.shapes[name])
        return self.units.padded(rows, 0) if name in self.layout.of_rows else rows


def _summed(log_joint: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: sum(map(jnp.sum, jax.tree.leaves(log_joint(*args))))


@compiled
def _each_unit(density: Density, params: Any, z: Any, data: Any) -> Any:
    return jax.vmap(density, (None, 0, 0))(params, z, data)
