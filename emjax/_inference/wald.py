"""Wald's test that some estimates are all zero."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.precision import by_precision
from emjax._runtime.compiled import compiled

#: In float64 and float32. A combination of the estimates whose error is this share of theirs has none.
_REDUNDANT = (1e-7, 1e-3)
#: Unless such a combination is then within this many of their errors of zero, the hypothesis contradicts the model.
_CONSISTENT = (1e-4, 3e-2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class WaldTest:
    """What `Inference.test` returns.

    Attributes:
        statistic: NaN if an entry has no standard error, or if the constraints rule the hypothesis out.
        df: The number of entries, less those that the others determine.
        p_value: By the chi-square.
    """

    statistic: Array
    df: Array
    p_value: Array

    def __repr__(self) -> str:
        if isinstance(self.df, jax.core.Tracer) or jnp.ndim(self.df):
            return f"WaldTest(statistic={self.statistic}, df={self.df}, p_value={self.p_value})"
        return f"WaldTest(statistic={self.statistic:.6g}, df={self.df}, p_value={self.p_value:.3g})"


@compiled
def wald_test(value: Array, root: Array) -> WaldTest:
    """`root` times its transpose is the covariance of `value`."""
    stderr = jnp.linalg.norm(root, axis=1)
    scale = jnp.where(stderr > 0, stderr, 1)
    axes, sizes, _ = jnp.linalg.svd(jnp.nan_to_num(root) / scale[:, None], full_matrices=False)
    free = sizes > by_precision(*_REDUNDANT)
    along = jnp.where(free, (value / scale) @ axes, 0)
    left = jnp.linalg.norm(value / scale - axes @ along)
    sound = (
        jnp.isfinite(stderr).all()
        & free.any()
        & (left <= by_precision(*_CONSISTENT) * (1 + jnp.linalg.norm(along)))
    )
    statistic = jnp.where(sound, jnp.sum((along / jnp.where(free, sizes, 1)) ** 2), jnp.nan)
    return WaldTest(statistic, free.sum(), jax.scipy.special.gammaincc(free.sum() / 2, statistic / 2))
