"""Latent Dirichlet allocation, by variational EM (Blei, Ng and Jordan, 2003). z is a document's share of each topic."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from emjax import InputError, Model
from emjax._composed_models import admixture
from emjax.constraints import Positive, Simplex
from emjax.models._checks import check_shapes, counts, matrix
from emjax.models._parts import bind, by_columns, reordered
from emjax.validation import whole_number

#: A topic starts as the words of so many random documents, blended with those of them all.
_SEEDS = 3


def Topics(k: int) -> Model:
    """`k` topics, the commonest first. A fit gives `lower_bound`, for the words in the order in which they stand.

    The data is `(documents, words)` counts, dense or from `scipy.sparse`. The parameters are `topics` `(k, words)`,
    whose rows sum to one, and the `concentration` `(k,)` of the Dirichlet from which each document draws its shares.
    """
    k = whole_number("k", k, 2)
    return Model(
        bind(_log_joint, k),
        admixture(k),
        constraints={"topics": Simplex(), "concentration": Positive()},
        init=bind(_start, k),
        prepare=_prepare,
        relabel=_relabel,
        count=_count,
        names=by_columns(topics="-y"),
        adapt=_adapt,
    )


def _log_joint(k: int, params: Any, shares: Array, row: Any) -> Array:
    check_shapes(params, topics=(k, len(row)), concentration=(k,))
    sizes = params["concentration"]
    prior = (sizes - 1) @ jnp.log(shares) + gammaln(sizes.sum()) - gammaln(sizes).sum()
    if hasattr(row, "indices"):
        chances, row = shares @ params["topics"][:, row.indices], row.data
    else:
        chances = shares @ params["topics"]
    return prior + jnp.sum(row * jnp.log(jnp.where(row == 0, 1, chances)))


def _start(k: int, key: Array, data: Any) -> Any:
    first, second = jax.random.split(key)
    rows = jax.random.randint(first, (k, _SEEDS), 0, data.shape[0])
    seeds = jnp.asarray(jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], data)).sum(1)
    if hasattr(data, "indices"):
        overall = jnp.zeros(data.shape[1]).at[data.indices].add(data.data) + 1
    else:
        overall = data.sum(0) + 1
    topics = seeds / (seeds.sum(1, keepdims=True) + 1) + overall / overall.sum()
    topics *= jax.random.uniform(second, topics.shape, minval=0.9, maxval=1.1)
    return {"topics": topics / topics.sum(1, keepdims=True), "concentration": jnp.ones(k)}


def _adapt(model: Model, data: Any, params: Any) -> Model:
    """A sparse matrix is checked here and left as it is, so that its rows are read at their own lengths."""
    if not hasattr(data, "tocoo") or model.prepare is not _prepare:
        return model
    cells = data.tocoo()
    if (bad := np.flatnonzero(~((cells.data >= 0) & (cells.data * 1.0 % 1 == 0)))).size:
        raise InputError(
            f"data[{cells.row[bad[0]]}, {cells.col[bad[0]]}] is {cells.data[bad[0]]:.10g}: a count must be a whole "
            "number, and cannot be negative."
        )
    return model.replace(prepare=None)


def _prepare(data: Any) -> Any:
    """Known counts are made sparse, since a document has few of the words."""
    from scipy import sparse  # slow to import

    if hasattr(data, "indices") and not hasattr(data, "tocoo"):
        return data
    table = counts(matrix(data))
    return sparse.csr_array(table) if isinstance(table, np.ndarray) else table


def _count(row: Any) -> Array:
    return row.sum()


def _relabel(params: Any) -> Any:
    return reordered(params, -params["concentration"])
