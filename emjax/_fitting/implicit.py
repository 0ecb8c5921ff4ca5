"""Derivatives of the solution, by the implicit function theorem on score = 0.

The loop is never differentiated. A term that is zero in value is added to its result, and carries the
derivative. Its rule calls itself, so derivatives of any order are right, and nothing of it is compiled
unless one is taken.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from emjax._convergence.point import Point
from emjax._errors import InputError
from emjax._objective.objective import LogPosterior
from emjax._objective.surrogate import QFunction
from emjax._passes.importance import estimable
from emjax._runtime.guards import guarded
from emjax._solvers.conjugate_gradients import solve_by_products
from emjax._symbolic.jaxprs import Traced, trace
from emjax._symbolic.unknown_slope import is_differentiable, with_unknown_slope

#: (traced, consts, value, tangent of the traced function) -> tangent of the value
Rule = Callable[[Traced, list[Any], Array, Array], Array]


def with_derivatives(objective: LogPosterior, point: Point, converged: Array) -> tuple[Any, Array, list[Any]]:
    """The parameters, the log-likelihood, and the traced values that the solution depends on.

    Edges and flat directions are held. A fit that failed solves no equation, so its derivatives are NaN.
    """
    assert point.local is not None
    spectrum, coordinates = point.local.spectrum, objective.coordinates
    # In the coordinates y, the information is near the identity, which suits the linear solve.
    if spectrum is None:
        root, idle = lax.rsqrt(point.local.proximity.sharpness), jnp.zeros(len(point.x), bool)
        root = jnp.where(jnp.isfinite(root), root, 1)  # it multiplies zero, and must not spoil the value
    else:
        root, idle = spectrum.root(), ~spectrum.determined()

    def offset(y: Array) -> Array:
        return root * y if spectrum is None else root @ y

    def equations(y: Array) -> Array:
        score = objective.score_through(point.x + offset(y))
        return (root * score if spectrum is None else score @ root) - idle * y

    def solve(traced: Traced, consts: list[Any], y: Array, push: Array) -> Array:
        def falls(y: Array) -> Array:
            return -traced.run(consts, y)

        if spectrum is not None:
            return jnp.linalg.solve(guarded(jax.jacfwd(falls), y), push)
        product = lambda v: jax.jvp(falls, (y,), (v,))[1]  # noqa: E731
        return solve_by_products(product, push, lambda v: v)  # y is already scaled by the diagonal

    origin = jnp.zeros_like(point.x)
    traced = trace(equations, origin)
    x = point.x + offset(_zero(traced, origin, solve, converged))
    params = jax.tree.map(lambda leaf: _held_unless(converged, leaf), coordinates.from_free(x))
    log_likelihood, sources = point.log_likelihood, traced.consts
    if objective.model.has_likelihood or estimable(objective.problem):
        traced = trace(lambda _: objective.pointwise.log_likelihood(params), jnp.zeros(()))
        log_likelihood = log_likelihood + _zero(traced, jnp.zeros(()), lambda *a: a[-1], converged)
    return *with_unknown_slope((params, log_likelihood), sources, ~converged), sources


def with_sharpness(objective: LogPosterior, point: Point) -> Point:
    """With the scale of each free coordinate, which derived steps do not measure and the linear solve needs."""
    assert point.local is not None
    scale = objective.blocks.factor(QFunction(objective, point).curvature, point.x).scale
    return point._replace(local=point.local._replace(proximity=point.proximity._replace(sharpness=scale**-2)))


def refusing_derivatives(objective: LogPosterior, point: Point, start: Any) -> tuple[Any, Array]:
    """For a fixed number of iterations, whose result solves no equation."""
    traced = trace(lambda: (objective.score_through(point.x), start))

    @jax.custom_jvp
    def zero(*_: Any) -> Array:
        return jnp.zeros(())

    @zero.defjvp
    def _(*_: Any) -> Any:
        raise InputError(
            "A fit with tol=0 cannot be differentiated: it stops short of the solution whose derivative fit gives. "
            "Use tol > 0, or unroll emjax.step."
        )

    nothing = zero(*filter(is_differentiable, traced.consts))
    return objective.coordinates.from_free(point.x + nothing), point.log_likelihood + nothing


def _zero(traced: Traced, zeros: Array, rule: Rule, converged: Array) -> Array:
    """Zeros, whose derivative `rule` gets from that of `traced` with respect to all that it closes over."""
    consts, traced = traced.consts, traced._replace(consts=[])

    @jax.custom_jvp
    def zero(zeros: Array, *_: Any) -> Array:
        return zeros

    def derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value, consts, tangents = zero(*primals), primals[1:], tangents[1:]
        moving = [
            i
            for i, t in enumerate(tangents)
            if not isinstance(t, SymbolicZero) and is_differentiable(consts[i])
        ]

        def of_moving(*values: Array) -> Array:
            changed = dict(zip(moving, values, strict=True))
            return traced.run([changed.get(i, const) for i, const in enumerate(consts)], value)

        with jax.default_matmul_precision("highest"):
            push = jax.jvp(of_moving, [consts[i] for i in moving], [tangents[i] for i in moving])[1]
            return value, rule(traced, list(consts), value, push)

    zero.defjvp(derivative, symbolic_zeros=True)
    # Gating both ends keeps a failed lane's NaN out of a gradient that it shares with others.
    gated = (_held_unless(converged, c) if is_differentiable(c) else c for c in consts)
    # Under `vmap` the value must be batched wherever its derivative is, so it passes through a `where` too.
    return _held_unless(converged, zero(jnp.where(converged, zeros, 0), *gated))


def _held_unless(condition: Array, value: Array) -> Array:
    return jnp.where(condition, value, lax.stop_gradient(value))
