"""`check`: a report on the user's own functions."""

import textwrap
from dataclasses import dataclass
from typing import Any

from emjax._analysis.check_tests import MOST_PARAMETERS, Examination
from emjax._api.anywhere import anywhere
from emjax._api.inputs import free_coordinates, pose, read_key, read_table
from emjax._checking import refusals
from emjax._data.read import read_params
from emjax._errors import InputError, ModelError
from emjax._model import Model
from emjax._symbolic.jaxprs import is_plain
from emjax.constraints._coordinates import start_margin


@dataclass(frozen=True, repr=False)
class Report:
    """What `check` returns.

    Attributes:
        problems: Each says what is wrong, and what to do.
        tested: What was looked at. A test that the model gives no means for is left out.
    """

    problems: tuple[str, ...]
    tested: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        count = len(self.problems)
        head = f"{count or 'No'} problem{'s' * (count != 1)} found. Tested: {'; '.join(self.tested)}."
        items = (
            textwrap.fill(text, 88, initial_indent="- ", subsequent_indent="  ") for text in self.problems
        )
        return "\n\n".join([textwrap.fill(head, 88), *items])


@anywhere
def check(model: Model, data: Any, params: Any, *, weights: Any = None, key: Any = None) -> Report:
    """Test a model's own functions against each other, at these parameters and at others nearby.

    It looks for an E-step or a sampler of the wrong posterior, a `log_marginal`, `m_step` or `simulate`
    that disagrees with `log_joint`, NaN gradients, and parameters that are unused or not identified. It
    can find faults, but cannot prove a model right. Above 1,000 free parameters, it tests only the form of
    the functions, the score and `m_step`.

    Args:
        params: Any plausible values, such as a start; or a `Fit`.

    Examples:
        >>> import jax.numpy as jnp, emjax as em
        >>> def log_joint(params, z, y):
        ...     return -jnp.square(y - params["centre"][z]) / 2
        >>> model = em.Model(log_joint, em.posteriors.Discrete(3))
        >>> em.check(model, [0.1, 2.3, 4.2], {"centre": [0, 4]}).ok  # three classes, but two centres
        False
    """
    if not is_plain():
        raise InputError("check reads values. Call it outside any transform.")
    table, key = read_table(model, data, weights), read_key(key)
    params = read_params(params)
    problems: list[str] = []
    tested = ["shapes, indices and the form of log_joint"]
    try:
        space = free_coordinates(model, params)
        x = space.placed(params, start_margin(), "params")
        problem = pose(model, space, table, fast=False, near=params)
        found, inside = refusals.audited_at(problem, x, key)
        refusals.raise_if_unsound(problem, found, inside, key)
        refusals.raise_if_impossible(problem, found, inside, "at these parameters")
        refusals.raise_if_prior_impossible(found)
        examination = Examination(model, problem, x, key)
        tested.append("gradients")
        examination.raise_if_gradient_not_finite()
        for name, test in examination.tests(dense=space.size <= MOST_PARAMETERS):
            tested.append(name)
            problems += test()
    except (InputError, ModelError) as error:
        problems.append(str(error))
    return Report(tuple(problems), tuple(tested))
