"""Test whether a function is a polynomial of low degree in z.

Along any line, a polynomial's differences of one order more than its degree vanish. A test by value
accepts every way of writing one, which reading the program would not.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import all_finite, take
from emjax._arrays.precision import by_precision
from emjax._symbolic.graph import Graph, Node, Step

#: Spacings of the test points, in units of the spread of z, or of its size if it has no spread.
_SPACINGS = np.array([0.3, -2.0, 9.0])
#: Operations that jump where a real input crosses some value, and those that only bend there.
_JUMPS = frozenset({"lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem", "argmax", "argmin"})
_BENDS = frozenset({"abs", "max", "min", "clamp", "sort", "top_k"})


def has_steps(fn: Callable[[Any, Any], Array], held: Any, z: Any) -> bool:
    """Whether `fn(held, z)` jumps or bends sharply in the real entries of z, by its operations."""
    graph = Graph(fn, held, z)
    return bool(_reached(graph, graph.data, _JUMPS | _BENDS))


def shifts_a_jump(fn: Callable[[Any, Any], Array], held: Any, z: Any) -> list[bool]:
    """For each leaf of `held`: whether it sets a place at which `fn(held, z)` jumps in z."""
    graph = Graph(fn, held, z)
    jumps = _reached(graph, graph.data, _JUMPS)
    return [bool(jumps and jumps & _reached(graph, [leaf], _JUMPS)) for leaf in graph.params]


def _reached(graph: Graph, inputs: list[Node], names: frozenset[str]) -> set[Step]:
    """The operations of these names, or that cut a real number to a whole one, which vary with the real inputs."""
    moving, found = {node for node in inputs if node.real}, set()
    for step, outputs in graph.steps():
        if moving.intersection(step.inputs):
            if step.name in names or (step.name == "convert_element_type" and not outputs[0].real):
                found.add(step)
            moving.update(node for node in outputs if node.real)
    return found


def exceeds_degree(
    posterior: Any,
    fn: Callable[[Any], Array],
    points: Any,
    degree: int,
    least_size: float | None = None,
) -> Array:
    """Whether the vector `fn(z)` is visibly not of this degree, on lines through one unit's points.

    In a dict of posteriors, only the Gaussian entries move. `least_size` is for the audit: see `bends`.
    """
    test = exceeds if least_size is None else functools.partial(bends, least_size=least_size)
    return posterior.in_exact_entries(lambda fn, points: test(fn, points, degree), fn, points)


def exceeds(fn: Callable[[Any], Array], points: Any, degree: int) -> Array:
    """For a function whose mean is wanted. A line could pass by the region in which a step makes a difference."""
    if has_steps(lambda _, z: fn(z), (), take(points, 0)):
        return jnp.array(True)
    return bends(fn, points, degree)


def bends(fn: Callable[[Any], Array], points: Any, degree: int, least_size: float = 0) -> Array:
    """Differences are judged against the size of the values, or `least_size` if that is more."""
    stencil = np.array([(-1.0) ** i * math.comb(degree + 1, i) for i in range(degree + 2)])
    random = np.random.default_rng(0)

    def lines(z: Array) -> Array:
        # Where no posterior was found, the test may still name the cause.
        z = jnp.where(jnp.isfinite(z), z, 0)
        centre = z.mean(0)
        spread = jnp.abs(z - centre).max(0)
        scale = jnp.where(spread > 0, spread, jnp.where(centre != 0, jnp.abs(centre), 1))
        # Or rounding would bend the line.
        scale = jnp.maximum(scale, by_precision(1e-6, 1e-2) * jnp.abs(centre))
        shape = (len(_SPACINGS), *centre.shape)
        turns = random.uniform(0.5, 1, shape) * random.choice([-1, 1], centre.shape)
        return centre + scale * np.einsum("s,l,l...->ls...", np.arange(degree + 2) - 1.0, _SPACINGS, turns)

    values = jax.vmap(jax.vmap(fn))(jax.tree.map(lines, points))
    defined = jnp.isfinite(values)
    size = jnp.where(defined, jnp.abs(values), 0).max(axis=(1, 2))[:, None] + least_size
    bent = jnp.abs(jnp.einsum("lsv,s->lv", values, stencil)) > by_precision(1e-7, 3e-3) * size
    return bent.any() | (jnp.any(defined.any((0, 1)) & ~defined.all((0, 1))) & all_finite(points))
