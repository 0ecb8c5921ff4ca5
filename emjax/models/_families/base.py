"""What a family gives a regression. `rows` is a dict of `y`, `x` and `offset`, for one row or for many."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax import InputError
from emjax.constraints import Positive
from emjax.models._checks import check_shapes
from emjax.models._families.distribution import Distribution
from emjax.models._families.inflated import ZeroInflated
from emjax.models._starts import least_squares

#: A start's chance of a structural zero stays so far from 0 and 1, where its slope would vanish.
_LEAST_ZEROS = 0.02


@dataclass(frozen=True)
class Family:
    name: ClassVar[str]
    #: Whether its outcomes are counts. Its own zeros then mix with those of `zero`.
    counts: ClassVar[bool] = False
    #: The optional leaves of the data that it reads.
    reads: ClassVar[tuple[str, ...]] = ("offset", "zero")
    #: Its positive parameter, if it has one.
    spread: ClassVar[str | None] = None
    #: An outcome that it can have at any parameters, to stand in a group's padding.
    filler: ClassVar[float] = 0.0

    def given(self, link: Array, params: Any, rows: Any) -> Distribution:
        """Without zero inflation."""
        raise NotImplementedError

    def outcome(self, link: Array, params: Any, rows: Any) -> Distribution:
        if self.spread:
            check_shapes(params, **{self.spread: ()})
        plain = self.given(link, params, rows)
        if "zero" not in rows:
            return plain
        check_shapes(params, zero=rows["zero"].shape[-1:])
        return ZeroInflated(plain, rows["zero"] @ params["zero"], None if self.counts else self.filler)

    def suited(self, data: Any, params: Any) -> "Family":
        """In its form for this input, which is as a model's `adapt` sees it."""
        return self

    def constraints(self) -> dict[str, Any]:
        return {self.spread: Positive()} if self.spread else {}

    def names(self, design: Any) -> dict[str, Any]:
        return {"zero": design.names["zero"]} if "zero" in design.names else {}

    def checked(self, rows: dict[str, Any]) -> dict[str, Any]:
        """With an `offset`, and with no `y` outside the support."""
        if unread := [name for name in ("trials", "zero") if name in rows and name not in self.reads]:
            advice = " For an exposure, pass its log as data['offset']." * (
                self.counts and unread == ["trials"]
            )
            raise InputError(f"The {self.name} family does not read {unread[0]!r} in the data.{advice}")
        return {"offset": np.zeros(rows["y"].shape), **rows}

    def exempt(self, rows: Any) -> Any:
        """The rows whose zero is not this family's own outcome: padding, and structural zeros."""
        return (rows["y"] == 0) if "zero" in rows else ~rows.get("mask", np.True_)

    # The rest is for a start, which is a linear model of `rough_link`.

    def rough_link(self, rows: Any) -> Array:
        """The link of y, nudged from the ends of its range."""
        raise NotImplementedError

    def rough_precision(self, rows: Any) -> Array:
        """In proportion to the inverse of its variance."""
        return jnp.ones(rows["y"].shape)

    def usable(self, rows: Any) -> Array:
        """One for a row that has a rough link, and about zero for a zero that may be structural."""
        return jnp.where((rows["y"] == 0) & ("zero" in rows), 1e-6, 1.0)

    def working(self, link: Array, rows: Any, noise: Array) -> tuple[Array, Array]:
        """The residuals on the link's scale, kept short enough not to overshoot, and their weights."""
        return self.rough_link(rows) - link, jnp.ones_like(link) / noise

    def rough_log_density(self, residual: Array, variance: Array, rows: Any) -> Array:
        """Up to a constant, where the link falls short of the rough one by `residual`."""
        return -(residual**2 / variance + jnp.log(variance)) / 2

    def own_start(self, coef: Array, noise: Array, rows: Any) -> dict[str, Array]:
        """`coef` and its own parameters, from those of the linear model."""
        return {"coef": coef}

    def start(self, coef: Array, noise: Array, rows: Any) -> dict[str, Array]:
        params = self.own_start(coef, noise, rows)
        if "zero" not in rows:
            return params
        real = jnp.ones(rows["y"].size) * jnp.ravel(rows.get("mask", 1))
        share = real @ (rows["y"].ravel() == 0) / real.sum() / (2 if self.counts else 1)
        share = jnp.clip(share, _LEAST_ZEROS, 1 - _LEAST_ZEROS)
        level = least_squares(rows["zero"].reshape(len(real), -1), real, real)
        return params | {"zero": jnp.log(share / (1 - share)) * level}
