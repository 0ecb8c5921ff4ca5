"""Sizes past which a call is refused, before any memory is spent on it."""

import math
from typing import Any

import jax
import numpy as np

from emjax._errors import InputError

#: The side of a dense matrix, such as the information.
MAX_DENSE = 10_000
#: The updates of a sparse elimination, or the entries of its factor. Derivatives hold several numbers for each.
MAX_FILL = 2**27
MAX_RESTARTS = 1_000_000
#: The numbers in a result, such as a fit's history or its restarts, or in padding.
MAX_NUMBERS = 2**30
#: With no more numbers than this in its padding, data is simply padded to its longest unit.
LITTLE_PADDING = 2**20
#: What a start's result keeps for each parameter, or for each entry of its information.
NUMBERS_AN_ENTRY = 4


def check_dense(size: int, what: str, remedy: str = "Hold some parameters with Fixed.") -> None:
    if size > MAX_DENSE:
        raise InputError(
            f"{what} needs a dense matrix for {size:,} free parameters, above the limit of {MAX_DENSE:,}. {remedy}"
        )


def check_state(state: Any, size: int, method: str) -> None:
    """For a method's state, while it is only traced."""
    if any(np.shape(leaf)[-2:] == (size, size) for leaf in jax.tree.leaves(state)):
        check_dense(size, f"{method}()", "Use Auto().")


def check_restarts(restarts: int, numbers_each: int = 1) -> None:
    most = min(MAX_RESTARTS, max(1, MAX_NUMBERS // numbers_each))
    if restarts > most:
        raise InputError(
            f"restarts={restarts:,} is above the limit of {most:,} for this fit, since every start's result is kept. "
            "Make several calls, each with its own key."
        )


def check_numbers(numbers: int, what: str, remedy: str) -> None:
    if numbers > MAX_NUMBERS:
        raise InputError(
            f"{what} would hold {numbers:,} numbers, above the limit of {MAX_NUMBERS:,}. {remedy}"
        )


def check_result(result: Any, arguments: Any) -> None:
    """For any program, once it is traced. Data that is already larger may give a result of its own size."""
    numbers, given = (sum(math.prod(np.shape(leaf)) for leaf in leaves) for leaves in (result, arguments))
    if numbers > given:
        check_numbers(numbers, "The result", "Ask for fewer draws or steps, or take some units at a time.")


def check_one_unit(numbers: int) -> None:
    """A pass takes the units a chunk at a time, but it cannot split one."""
    remedy = "Split the largest units, or use fewer classes or nodes."
    check_numbers(numbers, "The log-joint of one unit, at all its points,", remedy)


def check_history(rows: int, restarts: int, size: int) -> None:
    if (numbers := rows * restarts * (size + 1)) > MAX_NUMBERS:
        raise InputError(
            f"history=True would keep {rows:,} rows of {size:,} parameters for each of {restarts:,} starts: "
            f"{numbers:,} numbers, above the limit of {MAX_NUMBERS:,}. Lower max_iter or restarts."
        )


def check_padding(units: int, longest: int, rows: int, width: int) -> None:
    """For `rows` rows of `width` numbers each, in `units` groups or series."""
    if (numbers := (units * longest - rows) * width) > MAX_NUMBERS:
        raise InputError(
            f"Padding {units:,} units to the longest, of {longest:,} rows, would add {numbers:,} numbers, above the "
            f"limit of {MAX_NUMBERS:,}. Check that the longest is really one unit, and split it or leave it out."
        )


#: Up to this many free parameters, the information is a dense matrix. Above, only its products are formed.
DENSE_LIMIT = 200
#: Up to this many, a pass with the information costs so little that Newton's steps can follow the first EM steps.
FEW_PARAMETERS = 24
#: With more than this many, and no standard errors, the default `tol` is this. The distance is one sum over all of
#: them, so each is then far nearer than that.
MANY_PARAMETERS, LOOSE_TOL = 1000, 0.1
