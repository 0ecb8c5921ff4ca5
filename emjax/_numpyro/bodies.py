"""The rules for operations that hold a function: a custom derivative, and `scan`. That function is cut in its turn."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax

from emjax._errors import ModelError
from emjax._numpyro.rules import Place, Rule, operation, shape_at
from emjax._symbolic.graph import Node, Step
from emjax._symbolic.jaxprs import Traced, inner_jaxprs, opened, shape_of
from emjax._symbolic.primitives import CUSTOM_DERIVATIVE


class Function(NamedTuple):
    """One row's part of a function: where it reads the arguments, by number; and the function of those parts."""

    places: dict[int, Place]
    apply: Callable[[Mapping[int, Any]], Any]


#: Cuts a function of arrays like these, at a place of its result.
CutFunction = Callable[[Callable[..., Any], Sequence[Any], Place], Function | None]


def rule_for_body(node: Node, place: Place, cut: CutFunction) -> Rule | None:
    assert node.step is not None
    if operation(node) in (CUSTOM_DERIVATIVE, "xlogy", "xlog1py"):
        return _with_own_derivative(node, node.step, place, cut)
    return _scan(node, node.step, place, cut) if operation(node) == "scan" else None


def _output(step: Step, position: int) -> Callable[..., Any]:
    """One result of the step's body, as a function of all its arguments."""
    jaxpr, consts = opened(inner_jaxprs(step.params)[0])
    body = Traced(jaxpr, consts, jax.tree.structure([0] * len(jaxpr.outvars)))
    return lambda *args: body.run(consts, *args)[position]


def _with_own_derivative(node: Node, step: Step, place: Place, cut: CutFunction) -> Rule | None:
    """A function such as `softplus`, whose body has the wrong slope at some points. Its own derivative is kept."""
    inputs = step.inputs
    if (value := cut(_output(step, node.position), inputs, place)) is None:
        return None
    # An argument that the body does not read may still be read by the derivative.
    places = [value.places.get(i, place if own.shape == node.shape else {}) for i, own in enumerate(inputs)]
    moving = [i for i, own in enumerate(inputs) if own.real and (own.on_params or own.on_data)]

    def primal(*parts: Any) -> Any:
        return value.apply(dict(enumerate(parts)))

    def tangent(*args: Any) -> Any:
        def of_moving(*moved: Any) -> Any:
            given = dict(zip(moving, moved, strict=True))
            return step.apply(*(given.get(i, args[i]) for i in range(len(inputs))))[node.position]

        return jax.jvp(of_moving, tuple(args[i] for i in moving), args[len(inputs) :])[1]

    @functools.cache
    def slope() -> Function:
        """It is cut only when it is needed, since it may call the function again."""
        if (found := cut(tangent, [*inputs, *(inputs[i] for i in moving)], place)) is None:
            raise ModelError(
                "The program has a function whose custom derivative mixes the rows. Write it plainly."
            )
        return found

    def with_slope(parts: Any, dots: Any) -> Any:
        return fn(*parts), slope().apply(dict(enumerate([*parts, *(dots[i] for i in moving)])))

    fn = jax.custom_jvp(primal)
    fn.defjvp(with_slope)
    return Rule(places, fn if moving and node.real else primal)


def _scan(node: Node, step: Step, place: Place, cut: CutFunction) -> Rule | None:
    """A loop that advances many rows at once, such as an equation of motion. A row needs every step of it."""
    body = opened(step.params["jaxpr"])[0]
    like = [variable.aval for variable in body.invars]
    # The inputs are constants, then what is carried, then what is scanned over, which has one more axis outside.
    whole = sum(len(own.shape) == len(shape_of(v)) for own, v in zip(step.inputs, body.invars, strict=True))
    results = jax.eval_shape(step.apply, *(jax.ShapeDtypeStruct(own.shape, own.dtype) for own in step.inputs))
    carried = sum(len(own.shape) == len(shape_of(v)) for own, v in zip(results, body.outvars, strict=True))
    first, stacked = whole - carried, node.position >= carried
    if stacked and 0 in place:
        return None
    pending = [(node.position, {axis - stacked: at for axis, at in place.items()})]
    outputs: dict[int, Function] = {}
    reads = {} if stacked else {first + node.position: place}
    while pending:
        position, at = pending.pop()
        if (found := cut(_output(step, position), like, at)) is None:
            return None
        outputs[position] = found
        for i, own in found.places.items():
            if i not in reads and first <= i < whole:
                pending.append((i - first, own))
            if not _is_same(reads.setdefault(i, own), own):
                return None
    order = sorted(reads)

    def apply(*parts: Any) -> Any:
        given = dict(zip(order, parts, strict=True))

        def advance(carry: dict[int, Any], xs: dict[int, Any]) -> Any:
            values = given | carry | xs
            new = {i: outputs[i - first].apply(values) for i in carry}
            return new, outputs[node.position].apply(values) if stacked else None

        start, xs = (
            {i: given[i] for i in order if low <= i < high}
            for low, high in ((first, whole), (whole, len(like)))
        )
        last, ys = jax.lax.scan(advance, start, xs, step.params["length"], step.params["reverse"])
        return (ys if stacked else last[first + node.position]).reshape(shape_at(node.shape, place))

    places = [
        {a + (i >= whole): at for a, at in reads[i].items()} if i in reads else None for i in range(len(like))
    ]
    return Rule(places, apply)


def _is_same(one: Place, other: Place) -> bool:
    return one.keys() == other.keys() and all((at == other[axis]).all() for axis, at in one.items())
