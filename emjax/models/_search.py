"""The search for a mixture's start: short runs of EM on some rows, with moves that split one class and free another.

EM alone cannot move a class from a cluster that has two to one that has none. After Ueda, Nakano, Ghahramani and
Hinton (2000), each round splits the class that gains most by it. It makes room either by merging the two classes that
overlap most, or by dropping the one that is least needed. Here every split is tried before one is chosen.

Classes are held as their memberships, on the axes `(classes, rows)`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax import InputError

#: Enough rows to show a class of one per cent: so many for each class, and so many at least.
_ROWS_A_CLASS, _FEWEST_ROWS = 256, 1024
#: Many classes make do with half as many each, once there are this many rows.
_MANY_ROWS = 8192
#: Classes times rows. The search holds about four arrays of this size.
_MOST_MEMBERSHIPS = 2**28
_LLOYD_STEPS, _EM_STEPS = 4, 6
#: The search ends after so many rounds in a row with no gain. One in which no split gains counts twice.
_PATIENCE = 4
#: A class whose split has failed is that much less likely to be split again.
_DISCOUNT = 0.3
#: With more classes than this, a round mends too little for what it costs.
_MOST_CLASSES = 32


class Family(NamedTuple):
    """What the search needs to know of a kind of mixture."""

    #: The log-joint of each class and row, at the parameters that these memberships give.
    log_joint: Callable[[Array], Array]
    #: From a key and memberships of 0 or 1: the side of its own class's split on which each row falls.
    sides: Callable[[Array, Array], Array]
    #: The parameters of one class. A move must gain more than that, so restarts still differ where the data is unclear.
    size: int


class _State(NamedTuple):
    proposals: Array  # two sets of memberships
    best: Array  # the log-joint of the likeliest so far
    value: Array
    appeal: Array  # of splitting each class
    idle: Array
    rounds: Array


def searched(key: Array, family: Family, first: Array) -> Array:
    """The memberships of the likeliest mixture found, from one set of them or from two."""
    k, rows = first.shape[-2:]
    if not 1 < k <= _MOST_CLASSES:
        return first.reshape(-1, k, rows)[0]

    @jax.jit  # traced once for both of its uses
    def log_joint(pair: Array) -> Array:
        return family.log_joint(pair.reshape(2 * k, rows)).reshape(pair.shape)

    def settled(pair: Array, axis: int, weight: Array | float) -> tuple[Array, Array]:
        """EM among the classes along this axis. Gives their log-joint, and its sum over them on the log scale."""

        def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            joint = log_joint(state[0])
            return weight * jax.nn.softmax(joint, axis), joint

        joint = lax.fori_loop(0, _EM_STEPS, step, (pair, pair))[1]
        return joint, jax.nn.logsumexp(joint, axis)

    def advance(state: _State) -> _State:
        joints, marginals = settled(state.proposals, 1, 1.0)
        values = marginals.sum(1)
        value, joint = values.max(), jnp.where(values[0] >= values[1], joints[0], joints[1])
        gained = value > state.value + family.size
        best = jnp.where(gained | (state.rounds == 0), joint, state.best)
        member = jax.nn.softmax(best, 0)
        side = family.sides(jax.random.fold_in(key, state.rounds), indicators(best))
        halves, marginal = settled(member * jnp.stack([side, ~side])[:, None], 0, member)
        gains, appeal = jnp.sum(member * (marginal - best), 1), jnp.where(gained, 1, state.appeal)
        split = indicators(gains * appeal)
        return _State(
            _moves(member, split, jnp.sum(split[:, None] * member * jnp.exp(halves - marginal), 1)),
            best,
            jnp.where(gained, value, state.value),
            appeal * (1 - (1 - _DISCOUNT) * split),
            jnp.where(gained, 0, state.idle) + jnp.where(gains.max() > family.size, 1, 2),
            state.rounds + 1,
        )

    def unfinished(state: _State) -> Array:
        return (state.idle < _PATIENCE) & (state.rounds < 2 * k + _PATIENCE)

    pair, zero = jnp.broadcast_to(first, (2, k, rows)), jnp.zeros((), int)
    start = _State(pair, pair[0], jnp.array(-np.inf, first.dtype), jnp.ones(k, first.dtype), zero, zero)
    return jax.nn.softmax(lax.while_loop(unfinished, advance, start).best, 0)


def _moves(member: Array, split: Array, halves: Array) -> Array:
    """With the class that `split` marks in two halves: the memberships after a merger, and after a drop."""
    k, places = len(member), np.arange(len(member) + 1)
    pool = jnp.concatenate([member + split[:, None] * (halves[0] - member), halves[1:]])
    new = jnp.append(split, 1)
    overlap = pool @ pool.T
    sizes = jnp.sqrt(jnp.diagonal(overlap)) + 1e-9
    allowed = (places[:, None] < places) & (new[:, None] * new == 0)
    kept, merged = jnp.divmod(jnp.argmax(jnp.where(allowed, overlap / sizes / sizes[:, None], -1)), k + 1)
    dropped = jnp.argmax(jnp.where(new > 0, -np.inf, jnp.log(1.00001 - pool).sum(1)))
    # The second half takes the place that is freed.
    freed, heir = jnp.stack([merged, dropped])[:, None], jnp.stack([kept, -1])[:, None]
    goals = jnp.where(places == freed, heir, jnp.where(places == k, freed, places))
    return (goals[:, None] == places[:k, None]) @ pool


def indicators(scores: Array) -> Array:
    """One at the greatest along the first axis, and zero elsewhere."""
    places = np.arange(len(scores)).reshape(-1, *[1] * (scores.ndim - 1))
    return (jnp.argmax(scores, 0) == places).astype(scores.dtype)


def shaken(key: Array, member: Array) -> Array:
    """With a random weight for each row, so that restarts differ even if their searches agree."""
    return member * jax.random.uniform(key, member.shape[1:], minval=0.5, maxval=1.5)


def shares(member: Array) -> Array:
    """Of the rows. None is zero."""
    sizes = member.sum(1) + 1
    return sizes / sizes.sum()


def log_sizes(member: Array) -> Array:
    """For a log-joint: the log shares, up to a constant that is the same however many mixtures are stacked."""
    return jnp.log(member.sum(1, keepdims=True) + 1)


def some_rows(key: Array, count: int, k: int, width: int = 1) -> Array | slice:
    """Which rows the search sees, for classes that each need `width` times the usual number."""
    most = max(_FEWEST_ROWS, min(k * _ROWS_A_CLASS * width, max(_MANY_ROWS, k * _ROWS_A_CLASS // 2)))
    if k * min(count, most) > _MOST_MEMBERSHIPS:
        raise InputError(
            f"A start for {k:,} classes would hold more than {_MOST_MEMBERSHIPS:,} numbers at once. Use fewer, "
            "or pass init."
        )
    if count <= most:
        return slice(None)
    return ((jax.random.uniform(key, (most,)) + np.arange(most)) * (count / most)).astype(int)


def k_means(key: Array, x: Array, k: int) -> Array:
    """Memberships of 0 or 1: a few of Lloyd's steps from k-means++ seeds.

    Arthur and Vassilvitskii (2007), in the greedy form, where each seed is the best of several draws.
    """

    columns, squares = x.T, jnp.sum(x**2, 1)

    def distances(centres: Array) -> Array:
        return jnp.maximum(squares - 2 * centres @ columns + jnp.sum(centres**2, 1, keepdims=True), 0)

    def seed(nearest: Array, uniform: Array) -> tuple[Array, Array]:
        drawn = x[_rows_at(nearest, uniform)]
        after = jnp.minimum(nearest, distances(drawn))
        best = jnp.argmin(after.sum(1))
        return after[best], drawn[best]

    def members(centres: Array) -> Array:
        return indicators(-distances(centres))

    def lloyd(_: Array, centres: Array) -> Array:
        member = members(centres)
        size = member.sum(1, keepdims=True)
        return jnp.where(size > 0, member @ x / jnp.maximum(size, 1), centres)

    uniform = jax.random.uniform(key, (k, 4 + 2 * int(math.log(k))), x.dtype)
    first = x[(uniform[0, :1] * len(x)).astype(int)]
    _, others = lax.scan(seed, distances(first)[0], uniform[1:])
    return members(lax.fori_loop(0, _LLOYD_STEPS, lloyd, jnp.concatenate([first, others])))


def _rows_at(weights: Array, fractions: Array) -> Array:
    """The rows that lie these fractions of the way through the total weight: a block, then a row in it."""
    side = math.isqrt(len(weights) - 1) + 1
    blocks = jnp.pad(weights, (0, side**2 - len(weights))).reshape(side, side)
    running = jnp.tri(side, dtype=weights.dtype).T  # a CPU's `cumsum` is slow
    ends = blocks.sum(1) @ running
    goal = fractions[:, None] * ends[-1]
    block = jnp.sum(ends[:-1] <= goal, 1)
    within = blocks[block] @ running + jnp.pad(ends, (1, 0))[block, None]
    return jnp.minimum(block * side + jnp.sum(within[:, :-1] <= goal, 1), len(weights) - 1)
