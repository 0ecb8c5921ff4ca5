"""Errors from inside a user's function, in the user's terms."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from emjax._errors import ModelError

#: From JAX's errors for a derivative that it cannot take. They have no class of their own.
_NO_DERIVATIVE = (
    "forward-mode autodiff",
    "Reverse-mode differentiation does not work",
    "callbacks do not support JVP",
)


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
    except (TypeError, ValueError, NotImplementedError) as error:
        if not any(text in str(error) for text in _NO_DERIVATIVE):
            raise
        raise ModelError(
            "One of your functions lacks a derivative: emjax needs both forward mode and reverse mode. "
            "odeint and custom_vjp have no forward mode, while_loop has no reverse mode, and a callback has neither. "
            "Use lax.scan with a fixed number of steps, jax.custom_jvp, or diffrax with DirectAdjoint."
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
