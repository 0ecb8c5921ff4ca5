"""Leaves of the parameters that are no parameters, such as a network's activation function.

Inside emjax each is a node with no leaves, so that every leaf is an array to estimate. Users get the leaf itself back.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from emjax._errors import InputError
from emjax._settings import Static


@jax.tree_util.register_static
class Held:
    def __init__(self, value: Any) -> None:
        if isinstance(value, jax.core.Tracer):
            raise InputError(
                f"The parameters hold a traced array of {value.dtype}, which cannot be estimated or passed through. "
                "Close over it."
            )
        self.value, self._key = value, Static(value)

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self.value(*args, **options)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Held) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.value)


def hidden(params: Any) -> Any:
    """With functions and text held; and in a module, whatever is not a floating array. Elsewhere `1` means `1.0`."""

    def hide(node: Any) -> Any:
        if _is_module(node):
            return jax.tree.map(lambda leaf: leaf if _is_floating(leaf) else Held(leaf), node)
        return Held(node) if _is_function(node) or (isinstance(node, str) and node.isidentifier()) else node

    return jax.tree.map(hide, params, is_leaf=lambda node: _is_module(node) or _is_text_list(node))


def revealed(tree: Any) -> Any:
    return jax.tree.map(lambda node: node.value if _is_held(node) else node, tree, is_leaf=_is_held)


def holds_any(tree: Any) -> bool:
    return any(map(_is_held, jax.tree.leaves(tree, is_leaf=_is_held)))


def draws_starts(init: Any) -> bool:
    """Whether `init` is a function, and not a module that holds parameters."""
    return callable(init) and (isinstance(init, Partial) or not any(map(_is_floating, jax.tree.leaves(init))))


def _is_module(node: Any) -> bool:
    """A class of the user's own that can be called, or that holds something which can."""
    if isinstance(node, dict | list | tuple | Held) or node is None or jax.tree_util.all_leaves([node]):
        return False
    return callable(node) or any(map(callable, jax.tree.leaves(node, is_leaf=callable)))


def _is_function(node: Any) -> bool:
    return callable(node) and not hasattr(node, "shape")


def _is_text_list(node: Any) -> bool:
    """Such a list is an array that was read wrongly, and is refused as one."""
    return isinstance(node, list) and any(isinstance(item, str) for item in node)


def _is_floating(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _is_held(node: Any) -> bool:
    return isinstance(node, Held)
