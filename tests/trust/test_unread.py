"""A mask, an offset or any other leaf of the data takes effect or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import emjax as em
from emjax import models
from emjax.posteriors import Discrete, Expectation, Gaussian

ROWS = {"id": [0, 0, 0, 0, 1, 1, 2], "y": [0.0, 1, 0, 1, 4, 9, 8]}
GROUPS, EVEN = em.group(ROWS, "id"), em.group({"y": ROWS["y"][:6]}, [0, 0, 0, 1, 1, 1])


def squares(mean, z, obs):
    return -((obs["y"] - mean) ** 2) / 2


def forgetful(mean, z, obs):
    return squares(mean, z, obs).sum()


def careful(mean, z, obs):
    return jnp.where(obs["mask"], squares(mean, z, obs), 0).sum()


FORGETFUL = em.Model(forgetful, Discrete(1), simulate=lambda key, mean, obs: obs)
CALLS = {
    "fit": lambda data: em.fit(FORGETFUL, data, 0.0),
    "chunks": lambda data: em.fit(FORGETFUL, lambda: iter([data, data]), 0.0),
    "stream": lambda data: em.fit(FORGETFUL, iter([data]), 0.0, method=em.methods.Online(2)),
    "merged": lambda data: em.fit(FORGETFUL, jax.tree.map(lambda leaf: leaf.repeat(2000, 0), data), 0.0),
    "closed over": lambda data: jax.jit(lambda start: em.fit(FORGETFUL, data, start))(0.0),
    "nested": lambda data: em.fit(
        em.Model(lambda mean, z, obs: forgetful(mean, z, obs["visits"]), Discrete(1)), {"visits": data}, 0.0
    ),
    "normal z": lambda data: em.fit(em.Model(lambda *a: forgetful(*a) - a[1] ** 2, Gaussian()), data, 0.0),
    "own E-step": lambda data: em.fit(em.Model(forgetful, Expectation(lambda mean, obs: mean)), data, 0.0),
    "log_marginal": lambda data: em.log_likelihood(
        em.Model(careful, Discrete(1), log_marginal=lambda mean, obs: forgetful(mean, 0, obs)), data, 0.0
    ),
    "one term": lambda data: em.fit(
        em.Model(lambda mean, z, obs: forgetful(mean, z, obs) - obs["mask"].sum(), Discrete(1)), data, 0.0
    ),
    **{
        name: lambda data, name=name: getattr(em, name)(FORGETFUL, data, 0.0)
        for name in ("log_likelihood", "expect", "decode", "infer", "simulate", "latents", "bootstrap")
    },
}


@pytest.mark.parametrize("name", CALLS)
def test_an_unread_mask_is_refused(name):
    with pytest.raises(em.ModelError, match="mask"):
        CALLS[name](GROUPS)


def test_a_mask_need_not_be_read_if_no_padding_counts():
    assert em.fit(FORGETFUL, GROUPS, 0.0, weights=[1, 0, 0]).params == pytest.approx(0.5)
    assert CALLS["chunks"](EVEN).params == pytest.approx(EVEN["y"].mean())


def test_an_e_step_may_be_the_one_that_reads_the_mask():
    totals = Expectation(lambda mean, obs: (obs["mask"] @ obs["y"], obs["mask"].sum() * 1.0))
    model = em.Model(lambda mean, z, obs: mean * z[0] - z[1] * mean**2 / 2, totals)
    assert em.fit(model, GROUPS, 0.0).params == pytest.approx(np.mean(ROWS["y"]))


def test_padding_that_a_transform_hides_is_a_status():
    fit = jax.jit(lambda data: em.fit(FORGETFUL, data, 0.0, inference=None))
    assert fit(GROUPS).status == em.Status.NON_FINITE
    assert fit(GROUPS | {"mask": np.ones((3, 4), bool)}).params == pytest.approx(GROUPS["y"].mean())


def regressions():
    random = np.random.default_rng(0)
    t, g, h = random.normal(size=120), np.arange(120) % 20, random.integers(0, 6, 120)
    y = t + random.standard_t(4, 120) + random.normal(size=20)[g] + random.normal(size=6)[h]
    frame = pd.DataFrame({"t": t, "g": g, "h": h, "y": y, "known": 50 * t**2})

    def design(**layout):
        return lambda added, **leaves: em.design(
            frame.assign(y=y + added * frame.known), y="y", x="t", **layout, **leaves
        )

    def pairs(added, **leaves):
        return jax.tree.map(
            lambda leaf: leaf.reshape(60, 2, *leaf.shape[1:]), dict(design()(added, **leaves))
        )

    return {
        "LinearMixed": (models.LinearMixed(), design(by="g", z="1")),
        "REML": (models.LinearMixed(reml=True), design(by="g", z="1")),
        "crossed": (models.LinearMixed(), design(effects={"g": "1", "h": "1"})),
        "StudentTRegression": (models.StudentTRegression(df=4), design()),
        "MultivariateRegression": (models.MultivariateRegression(), pairs),
    }


@pytest.mark.parametrize("name", regressions())
def test_an_offset_is_as_if_subtracted_from_the_outcome(name):
    model, design = regressions()[name]
    plain, offset = design(0), design(1, offset="known")
    wanted, found = em.fit(model, plain), em.fit(model, offset)
    assert found.converged and found.log_likelihood == pytest.approx(wanted.log_likelihood)
    np.testing.assert_allclose(found.params["coef"], wanted.params["coef"], 1e-4)
    # New outcomes have the offset too, so they are as likely as those drawn without it.
    values = [em.log_likelihood(model, em.simulate(model, own, wanted), wanted) for own in (plain, offset)]
    assert values[1] == pytest.approx(values[0])


ONES = np.ones(6)


@pytest.mark.parametrize(
    ("model", "data", "leaf"),
    [
        (models.StudentTRegression(), {"x": ONES, "y": ONES}, "mask"),
        (models.GLMMixture(2), {"x": ONES, "y": ONES}, "trials"),
        (models.CensoredGamma(), {"low": ONES, "high": ONES}, "weights"),
        (models.PoissonHMM(2), {"y": ONES}, "offset"),
        (models.PoissonMixture(2), {"y": ONES}, "offset"),
        (models.GaussianMixture(2), {"y": ONES}, "mask"),
        (models.LatentClass(2), {"y": np.ones((6, 3))}, "mask"),
    ],
)
def test_a_leaf_that_a_model_does_not_read_is_refused(model, data, leaf):
    with pytest.raises(em.InputError, match=f"does not read.*{leaf}"):
        em.fit(model, {leaf: ONES, **data})


@pytest.mark.parametrize("call", [em.fit, em.log_likelihood, em.infer])
def test_reml_refuses_chunks(call):
    groups = {"x": np.ones((3, 4, 1)), "z": np.ones((3, 4, 1)), **GROUPS}
    with pytest.raises(em.InputError, match="REML"):
        call(models.LinearMixed(reml=True), lambda: iter([groups]), {"coef": [0], "cov": [[1]], "noise": 1})
