"""The many ways to write a program. Each likelihood is held to a closed form, or to R's."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import factor, handlers, param, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.distributions.constraints import positive, unit_interval
from numpyro.infer.reparam import LocScaleReparam
from scipy import special, stats

import emjax as em

DATA = Path(__file__).parent.parent / "data"
RANDOM = np.random.default_rng(0)
#: Groups of unequal sizes, in no order. Groups 2 and 6 have no rows.
GROUP = RANDOM.permutation(np.repeat(np.arange(7), [1, 5, 0, 3, 2, 4, 0]))
X, Y, W = RANDOM.normal(size=15), RANDOM.normal(size=15), RANDOM.normal(size=7)
SAME = GROUP[:, None] == GROUP


def normal(mean, cov, rows=slice(None)):
    return stats.multivariate_normal(np.broadcast_to(mean, 15)[rows], cov[rows][:, rows]).logpdf(Y[rows])


def sd():
    return param("sd", 1.0, constraint=positive)


def no_plates(group, y):
    u = sample("u", dist.Normal(0, sd()).expand([7]).to_event(1))
    sample("y", dist.Normal(jnp.take(u, group) + (X - X.mean()), 1).to_event(1), obs=y)


def by_factor(group, y):
    with plate("groups", 7):
        u = sample("u", dist.Normal(0, scale := sd()))
    factor("rows", dist.Normal(u[group], 1).log_prob(y).sum())
    factor("penalty", -(scale**2))


def reparametrised(group, y):
    with plate("groups", 7), handlers.reparam(config={"u": LocScaleReparam(0)}):
        u = sample("u", dist.Normal(W, sd()))
    with plate("rows", 15) as i:
        sample("y", dist.Normal(u[group[i]], 1), obs=y[i])


def masked(group, y):
    with plate("groups", 7), handlers.mask(mask=np.isin(np.arange(7), group)):
        u = sample("u", dist.Normal(0, sd()))
    with plate("rows", 15):
        sample("y", dist.Normal(u[group], 1), obs=np.where(X > 0, y, np.nan), obs_mask=X > 0)


def two_outcomes(group, y):
    with plate("groups", 7):
        u, v = sample("u", dist.Normal(0, sd())), sample("v", dist.Normal())
    sample("first", dist.Normal(u[group[:9]] + v[group[:9]] * X[:9], 1), obs=y[:9])
    sample("second", dist.Normal(u[group[9:]] + v[group[9:]] * X[9:], 1), obs=y[9:])


def with_row_effects(group, y):
    with plate("groups", 7):
        u = sample("u", dist.Normal(0, sd()))
    with plate("rows", 15):
        sample("y", dist.Normal(u[group] + sample("e", dist.Normal(0, 2)), 1), obs=y)


def nested(group, y):
    with plate("schools", 3):
        school = sample("school", dist.Normal(0, 2))
    with plate("classes", 7):
        mean = sample("class", dist.Normal(school[np.arange(7) // 3], sd()))
    sample("y", dist.Normal(mean[group], 1), obs=y)


def groups_on_the_last_axis(group, y):
    line = (jnp.diag(jnp.array([sd(), 1.0])) @ sample("raw", dist.Normal().expand([2, 7]))).T
    sample("y", dist.Normal(line[group, 0] + line[group, 1] * X, 1), obs=y)


def crossed_on_the_last_axes(group, y):
    u = sample("u", dist.Normal(0, sd()).expand([2, 7])).sum(0)
    v = sample("v", dist.Normal().expand([2, 3])).sum(0)
    sample("y", dist.Normal(u[group] + v[np.arange(15) // 5], 1), obs=y)


ONE_WAY = 0.49 * SAME + np.eye(15)
FORMS = {
    no_plates: normal(X - X.mean(), ONE_WAY),
    by_factor: normal(0, ONE_WAY),
    reparametrised: normal(W[GROUP], ONE_WAY),
    masked: normal(0, ONE_WAY, X > 0),
    two_outcomes: normal(0, ONE_WAY + SAME * np.outer(X, X)),
    groups_on_the_last_axis: normal(0, ONE_WAY + SAME * np.outer(X, X)),
    crossed_on_the_last_axes: normal(0, ONE_WAY + 0.49 * SAME + 2 * np.kron(np.eye(3), np.ones((5, 5)))),
    with_row_effects: normal(0, ONE_WAY + 4 * np.eye(15)),
    nested: normal(0, ONE_WAY + 4 * (GROUP[:, None] // 3 == GROUP // 3)),
}


@pytest.mark.thorough(but=["masked", "nested"])
@pytest.mark.parametrize("program", FORMS, ids=lambda program: program.__name__)
def test_a_normal_model_has_its_marginal_likelihood(program):
    found = em.log_likelihood(em.from_numpyro(program), {"group": GROUP, "y": Y}, {"sd": 0.7})
    assert found == pytest.approx(FORMS[program], abs=1e-8)


def test_labels_and_weights_follow_the_rows_where_each_has_its_own_effect():
    def program(study, y):
        with plate("studies", 7):
            u = sample("u", dist.Normal(W, sd()))
        sample("y", dist.Normal(u[study], 1), obs=y)

    frame = pd.DataFrame({"study": range(7), "y": Y[:7]}, list("abcdefg")).sample(frac=1, random_state=0)
    model, weights = em.from_numpyro(program), pd.Series(np.arange(1.0, 8), list("abcdefg"))
    table = em.latents(model, frame, {"sd": 1.0})
    np.testing.assert_allclose(table["mean"].sort_index(), (W + Y[:7]) / 2)
    found = em.log_likelihood(model, frame, {"sd": 1.0}, weights=weights)
    assert found == pytest.approx(weights @ stats.norm.logpdf(Y[:7], W, np.sqrt(2)))


@pytest.mark.thorough
def test_a_series_of_the_groups_is_read_by_label():
    def program(group, y, covariate):
        with plate("groups", 7):
            u = sample("u", dist.Normal(0, sd()))
        sample("y", dist.Normal(u[group] + np.asarray(covariate[group]), 1), obs=y)

    data = {"group": GROUP, "y": Y, "covariate": pd.Series(W)[::-1]}
    found = em.log_likelihood(em.from_numpyro(program), data, {"sd": 0.7})
    assert found == pytest.approx(normal(W[GROUP], ONE_WAY))


@pytest.mark.thorough
def test_a_prior_and_a_penalty_count_once():
    def program(y):
        mean = sample("mean", dist.Normal(0, 0.5))
        factor("penalty", -3 * mean**2)
        with plate("rows", len(y)):
            sample("y", dist.Normal(mean, 1), obs=y)

    fit = em.fit(em.from_numpyro(program, estimate="mean"), {"y": Y + 1})
    assert fit.params["mean"] == pytest.approx((Y + 1).sum() / (15 + 4 + 6))
    assert fit.log_likelihood == pytest.approx(stats.norm.logpdf(Y + 1, fit.params["mean"]).sum())


@pytest.mark.thorough
def test_classes_within_classes():
    def program(y):
        chance = param("chance", jnp.array([0.2, 0.7]), constraint=unit_interval)
        with plate("schools", 3, dim=-2):
            kind = sample("kind", dist.Bernoulli(0.4))
            with plate("pupils", 5, dim=-1):
                sample("y", dist.Normal(sample("keen", dist.Bernoulli(chance[kind])), 1), obs=y)

    y, chance = Y.reshape(3, 5), np.array([0.3, 0.9])
    pupils = chance * stats.norm.pdf(y[..., None], 1) + (1 - chance) * stats.norm.pdf(y[..., None])
    found = em.log_likelihood(em.from_numpyro(program), {"y": y}, {"chance": chance}, per_unit=True)
    np.testing.assert_allclose(found, np.log(pupils.prod(1) @ [0.6, 0.4]))


@pytest.mark.thorough
def test_a_count_with_no_end_takes_the_user_s_posterior():
    def program(seen):
        with plate("sites", len(seen)):
            present = sample("present", dist.Poisson(param("rate", 2.0, constraint=positive)))
            sample("seen", dist.Binomial(present, 0.5), obs=seen)

    model = em.from_numpyro(program, posterior=em.posteriors.Discrete(60))
    found = em.log_likelihood(model, {"seen": GROUP}, {"rate": 5.0})
    assert found == pytest.approx(stats.poisson.logpmf(GROUP, 2.5).sum())


@pytest.mark.thorough
def test_an_effect_is_followed_through_a_scan():
    def program(y):
        with plate("series", 3):
            u = sample("u", dist.Normal(0, sd()))

        def step(level, row):
            with plate("at a step", 3):
                sample("y", dist.Normal(level, 1), obs=row)
            return 0.5 * level + u, None

        scan(step, u, y)

    y, loading = Y.reshape(5, 3), 2 - 0.5 ** np.arange(5)
    expected = stats.multivariate_normal(np.zeros(5), 0.49 * np.outer(loading, loading) + np.eye(5)).logpdf(
        y.T
    )
    found = em.log_likelihood(em.from_numpyro(program), {"y": y}, {"sd": 0.7}, per_unit=True)
    np.testing.assert_allclose(found, expected)


@pytest.mark.thorough
def test_crossed_effects_give_lme4_s_answer():
    def program(plate_id, batch, diameter):
        spread = {name: param(name, 1.0, constraint=positive) for name in ("sd_plate", "sd_sample", "sd")}
        with plate("plates", 24):
            a = sample("a", dist.Normal(0, spread["sd_plate"]))
        with plate("samples", 6):
            b = sample("b", dist.Normal(0, spread["sd_sample"]))
        sample("y", dist.Normal(param("mean", 20.0) + a[plate_id] + b[batch], spread["sd"]), obs=diameter)

    frame = pd.read_csv(DATA / "penicillin.csv").rename(columns={"plate": "plate_id", "sample": "batch"})
    fit, expected = (
        em.fit(em.from_numpyro(program), frame),
        json.loads((DATA / "penicillin.json").read_text()),
    )
    assert fit.log_likelihood == pytest.approx(expected["loglik"])
    assert dict(fit.params) == pytest.approx(expected["params"], rel=1e-4)
    assert dict(fit.stderr) == pytest.approx(expected["stderr"], rel=1e-2)


@pytest.mark.thorough
def test_one_huge_group_among_many_is_not_padded():
    """Padded to the longest, a column would hold 250 million numbers."""

    def program(group, y):
        with plate("groups", 5000):
            u = sample("u", dist.Normal(0, sd()))
        sample("y", dist.Normal(u[group], 1), obs=y)

    random = np.random.default_rng(1)
    group = random.permutation(np.append(np.arange(50_000) % 5000, np.zeros(50_000, int)))
    y = random.normal(random.normal(size=5000)[group])
    n, total = np.bincount(group), np.bincount(group, y)
    expected = stats.norm.logpdf(y).sum() + np.sum(0.49 * total**2 / (1 + 0.49 * n) - np.log1p(0.49 * n)) / 2
    found = em.log_likelihood(em.from_numpyro(program), {"group": group, "y": y}, {"sd": 0.7})
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.thorough
def test_a_custom_derivative_is_kept_where_the_body_has_another():
    """At zero, the slope of the body of `softplus` is not one half."""

    def program(y):
        with plate("rows", len(y)):
            sample("y", dist.Normal(jax.nn.softplus(param("slope", 0.0) * X), 1), obs=y)

    score = em.d10Q(em.from_numpyro(program), {"y": Y}, {"slope": 0.0})
    assert score[0] == pytest.approx(np.sum((Y - np.log(2)) * special.expit(0) * X))


@pytest.mark.parametrize("trials", [1, 3])
def test_a_logit_of_zero_has_its_true_slope_and_curvature(trials):
    """A program's usual start. NumPyro's own derivative is wrong exactly there."""

    def program(y):
        logits = param("slope", 0.0) * X
        sample(
            "y", dist.Binomial(trials, logits=logits) if trials > 1 else dist.Bernoulli(logits=logits), obs=y
        )

    call = em.from_numpyro(program), {"y": 1.0 * (Y > 0)}, {"slope": 0.0}
    assert em.d10Q(*call)[0] == pytest.approx(np.sum(((Y > 0) - trials / 2) * X))
    assert em.d20Q(*call)[0, 0] == pytest.approx(-trials * np.sum(X**2) / 4)


@pytest.mark.thorough
def test_a_class_that_the_data_rules_out():
    """An occupancy model, with two visits. Its three patterns of counts give the estimates in closed form."""

    def program(seen):
        with plate("sites", len(seen), dim=-2):
            present = sample("present", dist.Bernoulli(param("share", 0.5, constraint=unit_interval)))
            with plate("visits", 2, dim=-1):
                sample(
                    "seen", dist.Bernoulli(present * param("chance", 0.5, constraint=unit_interval)), obs=seen
                )

    fit = em.fit(em.from_numpyro(program), {"seen": np.repeat([[0, 0], [0, 1], [1, 1]], [55, 30, 15], 0)})
    assert fit.converged and np.allclose([fit.params["share"], fit.params["chance"]], [0.6, 0.5], atol=1e-4)


@pytest.mark.thorough
def test_a_group_with_no_rows_changes_no_score():
    """Its padding is another group's row, whose density here is -inf at the outer nodes."""

    def program(group, groups):
        with plate("groups", groups):
            u = sample("u", dist.Normal(0, sd()))
        factor("survived", jnp.log1p(-dist.Weibull(jnp.exp(u[group]), 1.0).cdf(np.exp(Y))))

    model, (labels, dense) = em.from_numpyro(program), np.unique(GROUP, return_inverse=True)
    expected = em.d10Q(model, {"group": dense, "groups": len(labels)}, {"sd": 1.0})
    assert np.allclose(em.d10Q(model, {"group": GROUP, "groups": 7}, {"sd": 1.0}), expected, atol=1e-3)
