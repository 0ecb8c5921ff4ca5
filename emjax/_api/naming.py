"""The names that a fit to a `Design` gives its parameters."""

import dataclasses
import json
from collections.abc import Iterator
from typing import Any

import jax

from emjax._data.design import Design
from emjax._data.trees import leaf_name
from emjax._inference.names import labelled_axes
from emjax._model import Model
from emjax._passes.problem import Problem
from emjax._reports.result import Fit
from emjax._symbolic.graph import Node


def with_names(fit: Fit, model: Model, problem: Problem, data: Any) -> Fit:
    """They are text, and so a static part of the fit, which transforms and files keep."""
    if not isinstance(data, Design):
        return fit
    params = problem.shapes[0]
    leaves = {leaf_name(path) for path, _ in jax.tree.leaves_with_path(params)}
    own = (
        {}
        if model.names is None
        else {key: labels for key, labels in model.names(data).items() if key in leaves}
    )
    text = json.dumps(labelled_axes(params, _from_the_log_joint(problem, data) | own))
    inference = fit.inference and dataclasses.replace(fit.inference, _names=text)
    return dataclasses.replace(
        fit, inference=inference, _details=dataclasses.replace(fit.details, names=text)
    )


def _from_the_log_joint(problem: Problem, design: Design) -> dict[str, Any]:
    """An axis of a leaf takes the names of the columns that it meets one for one, as in `obs["x"] @ coef`."""
    graph, (params, _, _, obs) = problem.graph, problem.shapes
    leaves = dict(zip(graph.params, jax.tree.leaves_with_path(params), strict=False))
    keys = [getattr(path[-1], "key", None) if path else None for path, _ in jax.tree.leaves_with_path(obs)]
    columns = {
        node: design.names.get(key, ()) for node, key in zip(graph.data[-len(keys) :], keys, strict=True)
    }
    found: dict[str, list[Any]] = {}
    for step, outputs in graph.steps():
        for pair in _meetings(step, outputs[0]):
            (leaf, axis), (matrix, last) = sorted(
                (_origin(*side) for side in pair), key=lambda own: own[0].on_data
            )
            names = columns.get(matrix, ())
            if (
                leaf in leaves
                and last == len(matrix.shape) - 1
                and len(names) == matrix.shape[last] == leaf.shape[axis]
            ):
                found.setdefault(leaf_name(leaves[leaf][0]), [None] * len(leaf.shape))[axis] = names
    return {name: tuple(axes) for name, axes in found.items()}


def _meetings(step: Any, output: Node) -> Iterator[list[tuple[Node, int]]]:
    """The pairs of axes that an operation lines up."""
    if step.name == "dot_general":
        for axes in zip(*step.params["dimension_numbers"][0], strict=True):
            yield list(zip(step.inputs, axes, strict=True))
    elif step.name in ("add", "sub", "mul", "div"):
        for axis, size in enumerate(output.shape):
            if all(node.shape[axis : axis + 1] == (size,) for node in step.inputs):
                yield [(node, axis) for node in step.inputs]


def _origin(node: Node, axis: int) -> tuple[Node, int]:
    """Back through the steps that keep an axis whole and in order."""
    while (step := node.step) is not None and step.inputs:
        source = step.inputs[0]
        if step.name == "squeeze":
            before = [i for i in range(len(source.shape)) if i not in step.params["dimensions"]][axis]
        elif step.name == "transpose":
            before = step.params["permutation"][axis]
        elif step.name == "broadcast_in_dim" and axis in step.params["broadcast_dimensions"]:
            before = step.params["broadcast_dimensions"].index(axis)
        elif step.name in ("dynamic_slice", "slice", "convert_element_type", "copy"):
            before = axis
        else:
            break
        if source.shape[before] != node.shape[axis]:
            break
        node, axis = source, before
    return node, axis
