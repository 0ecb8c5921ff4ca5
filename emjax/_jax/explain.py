"""Errors from inside a user's function, in the user's terms."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from emjax._errors import ModelError


@contextlib.contextmanager
def traceable() -> Iterator[None]:
    """JAX's complaints about tracing name emjax's functions, so say what to change in the user's."""
    try:
        yield
    except jax.errors.TracerArrayConversionError as error:
        raise ModelError(
            "One of your functions hands a JAX value to NumPy or SciPy, which JAX cannot trace. Use jax.numpy and "
            "jax.scipy, and wrap a NumPy table in jnp.asarray before you index it. The traceback above has the line."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise ModelError(
            "One of your functions needs a Python value where JAX has only a traced one: in an if, a range, a "
            "list's index, a shape or the math module. Use jnp.where(condition, a, b), jnp.array([a, b])[z] and "
            "jax.numpy's functions. The traceback above has the line."
        ) from error


@contextlib.contextmanager
def explained(name: str, **arguments: Any) -> Iterator[None]:
    """Adds a note to any error, with the keys, types and shapes that the function was given."""
    try:
        yield
    except Exception as error:
        shown = (f"  {key} = {jax.tree.map(_kind, tree)}" for key, tree in arguments.items())
        error.add_note("\n".join([f"emjax called {name}({', '.join(arguments)}), on one unit, with", *shown]))
        raise


def _kind(leaf: Any) -> str:
    return f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}"
