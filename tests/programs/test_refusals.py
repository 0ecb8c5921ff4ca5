"""What `from_numpyro` cannot take is refused, by the name of the site."""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers, param, plate, sample
from numpyro.contrib.control_flow import scan

import emjax as em

Y = np.array([0.3, -1.0, 0.5, 2.0])


def with_effects(mean_of, prior=dist.Normal, **options):
    def program(y=None):
        with plate("units", 4, **options):
            u = sample("u", prior())
            sample("y", dist.Normal(param("mean", 0.0) + mean_of(u), 1), obs=y)

    return program


def shared(y):
    sample("y", dist.Normal(sample("mean", dist.Normal()), 1), obs=y)


def param_in_scan(y):
    scan(lambda last, row: (sample("y", dist.Normal(param("phi", 0.0) * last, 1), obs=row), None), 0.0, y)


def latent_in_scan(y):
    def step(last, row):
        sample("y", dist.Normal(state := sample("state", dist.Normal(last, 1)), 1), obs=row)
        return state, None

    scan(step, param("first", 0.0), y)


def cells(y):
    with plate("rows", 2, dim=-2), plate("columns", 2, dim=-1):
        sample("y", dist.Normal(sample("u", dist.Normal(param("mean", 0.0))), 1), obs=y.reshape(2, 2))


def moving_bounds(y):
    low = param("low", 0.0)
    sample("y", dist.Normal(param("high", 1.0, constraint=dist.constraints.greater_than(low)), 1), obs=y)


def row_by_row(y):
    with plate("units", 4):
        u = sample("u", dist.Normal(param("mean", 0.0)))
    for i in range(4):
        sample(f"y{i}", dist.Normal(u[i], 1), obs=y[i])


RUNS, PLAIN = itertools.count(), with_effects(lambda u: u)
REFUSED = {
    "global": (shared, {}, r"'mean' is unobserved and lies in no plate.*estimate=\['mean'\]"),
    "param in scan": (param_in_scan, {}, "'phi' is a param inside scan"),
    "latent in scan": (latent_in_scan, {}, "'state' is unobserved inside scan"),
    "centred": (with_effects(lambda u: u - u.mean()), {}, "'y' may read any entry of 'u'"),
    "neighbours": (with_effects(lambda u: u + u[::-1]), {}, "'y' reads 'u' of different units"),
    "row by row": (row_by_row, {}, "'y0' has a single entry"),
    "walk": (with_effects(jnp.cumsum), {}, "'y' reads 'u' through the operation `cumsum`"),
    "subsample": (
        lambda y: with_effects(lambda u: u, subsample_size=2)(y[:2]),
        {},
        "'units' has a subsample_size",
    ),
    "scaled": (lambda y: handlers.scale(PLAIN, 2.0)(y), {}, "'u' is unobserved and has a scale"),
    "endless": (
        with_effects(lambda u: u, lambda: dist.Poisson(1.0)),
        {},
        "'u' is unobserved, and its values have no",
    ),
    "read mask": (
        with_effects(lambda u: u, lambda: dist.Normal().mask(Y > 0)),
        {},
        "'u' is unobserved and masked",
    ),
    "two plates": (cells, {}, r"\['columns', 'rows'\] could hold the independent units"),
    "unknown plate": (PLAIN, {"by": "unit"}, r"plates are \['units'\]"),
    "unknown site": (PLAIN, {"estimate": ["v"]}, "estimate names 'v'"),
    "posterior": (PLAIN, {"posterior": em.posteriors.Discrete(2)}, "'u' is real"),
    "moving bounds": (moving_bounds, {}, "bounds of site 'high'"),
    "impure": (with_effects(lambda u: u + next(RUNS)), {}, "where NumPyro gives"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_program_is_refused(name):
    program, options, message = REFUSED[name]
    with pytest.raises(em.ModelError, match=message):
        em.fit(em.from_numpyro(program, **options), {"y": Y})


@pytest.mark.parametrize(
    ("program", "data", "message"),
    [
        (PLAIN, Y, "a dict of the keyword arguments"),
        (PLAIN, {"x": Y}, "unexpected keyword argument 'x'"),
        (PLAIN, {}, "No site is observed"),
        (PLAIN, {"y": Y[:1]}, "plate 'units' has 4 entries"),
        (PLAIN, {"y": Y * [1, 1, np.nan, 1]}, r"'y' is observed outside its support.*entry \[2\]"),
        (with_effects(lambda u: u[np.arange(1, 5)]), {"y": Y}, "Row 3 has the index 4"),
    ],
)
def test_bad_data_is_refused(program, data, message):
    with pytest.raises(em.InputError, match=message):
        em.fit(em.from_numpyro(program), data)


@pytest.mark.parametrize(
    ("tool", "message"),
    [(em.predict, "model's outcome"), (em.residuals, "model's outcome"), (em.simulate, "has no simulate")],
)
def test_the_tools_that_need_the_outcome_s_distribution_refuse(tool, message):
    with pytest.raises(em.ModelError, match=message):
        tool(em.from_numpyro(PLAIN), {"y": Y}, {"mean": 0.0})


@pytest.mark.thorough
@pytest.mark.parametrize("rows", [[3], [3, 1, 2, 0], [1, 0, 3, 2]])
def test_other_rows_are_not_matched_to_the_groups(rows):
    def program(group, y):
        with plate("groups", 2):
            u = sample("u", dist.Normal(param("mean", 0.0)))
        sample("y", dist.Normal(u[group], 1), obs=y)

    frame = pd.DataFrame({"group": [0, 0, 1, 1], "y": Y})
    with pytest.raises(em.InputError, match="numbers its own groups"):
        em.predict(em.from_numpyro(program), frame, {"mean": 0.0}, frame.iloc[rows], fn=lambda _, z, obs: z)


def test_traced_data_is_refused():
    with pytest.raises(em.InputError, match="Close over it"):
        jax.jit(lambda y: em.log_likelihood(em.from_numpyro(PLAIN), {"y": y}, {"mean": 0.0}))(Y)


def test_without_numpyro_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    with pytest.raises(ImportError, match="extra `numpyro`"):
        em.from_numpyro(shared)
