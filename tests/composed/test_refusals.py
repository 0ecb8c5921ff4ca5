"""A composition that would be wrong, or too large, is refused with its cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

import emjax as em
from emjax.posteriors import Chain, Discrete, Each, Gaussian, Proportions, Quadrature, Variational

Y = np.random.default_rng(0).normal(size=(6, 7))
TWO = {"e": Each(Discrete(2)), "s": Chain(Discrete(2))}


def fine(p, z, y):
    return {name: norm.logpdf(y, p * own) for name, own in z.items()}


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("e", lambda z: jnp.roll(z["e"], 1), r"term 'e' reads more of z\['e'\].*only element i\."),
        ("e", lambda z: z["e"].sum(), r"term 'e' reads more of z\['e'\]"),
        ("e", lambda z: z["s"], r"term 'e' reads more of z\['s'\]"),
        ("s", lambda z: jnp.roll(z["s"], 1), r"term 's' reads more of z\['s'\].*i - 1 and i"),
        ("s", lambda z: jnp.append(z["s"][1:], 0), "term 's' reads more"),
        ("s", lambda z: jnp.append(jnp.zeros(2), z["s"][:-2]), "term 's' reads more"),
        ("s", lambda z: jnp.append(jnp.zeros(6), z["s"][1]), "term 's' reads more"),
        ("other", lambda z: z["e"][3], r"term 'other' reads more of z\['e'\]"),
    ],
)
def test_a_term_that_reads_too_much_is_named(name, change, message):
    def log_joint(p, z, y):
        terms = fine(p, z, y)
        return terms | {name: terms.get(name, 0) + 0.1 * change(z)}

    with pytest.raises(em.ModelError, match=message):
        em.log_likelihood(em.Model(log_joint, TWO), Y, 1.0)


def test_a_breach_ends_a_fit_and_is_nan_under_a_transform():
    model = em.Model(lambda p, z, y: norm.logpdf(y, p * z + z.mean()), Each(Discrete(2)))
    with pytest.raises(em.ModelError, match="log_joint's result reads more of z"):
        em.fit(model, Y, 1.0)
    assert np.isnan(jax.jit(lambda y: em.log_likelihood(model, y, 1.0))(Y))


@pytest.mark.parametrize(
    ("posterior", "log_joint", "error", "message"),
    [
        (TWO, lambda *a: sum(fine(*a).values()).sum(), em.ModelError, "must return a dict of unsummed terms"),
        (TWO, lambda *a: jax.tree.map(jnp.sum, fine(*a)), em.ModelError, r"term 'e' has the shape \(\)"),
        (Each(Gaussian()), lambda p, z, y: -(z**2) - z**4 * p, em.ModelError, "not quadratic in z"),
        (Chain(Gaussian()), lambda p, z, y: -(z**2) - jnp.exp(p * z), em.ModelError, "not quadratic in z"),
        (Each(Discrete(3)), lambda p, z, y: y * jnp.array([p, 1])[z], ValueError, "index 2 is out of range"),
        (Each(Each(Discrete(2))), lambda p, z, y: z * p, em.InputError, "no such axis. Give it a length"),
        (
            Variational(Proportions(2)),
            lambda p, z, y: jnp.log(z[0] + p * z[1] / 2),
            em.ModelError,
            "not linear in the log",
        ),
    ],
)
def test_a_log_joint_of_the_wrong_form(posterior, log_joint, error, message):
    with pytest.raises(error, match=message):
        em.expect(em.Model(log_joint, posterior), Y, 1.0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Chain(Each(Discrete(2), 20)), r"1,048,576 states.*Each\(Chain"),
        (lambda: {"c": Discrete(2000), "s": Chain(Discrete(30))}, "1,800,000 evaluations.*Variational"),
        (lambda: Chain({"s": Discrete(2), "x": Gaussian()}), "use MCMC"),
        (lambda: Chain(Quadrature(2)), "one scalar Quadrature"),
        (lambda: Chain(Chain(Discrete(2))), r"use Each\(Chain"),
        (lambda: Each(Quadrature(nodes=1)), "needs 3 or more"),
        (lambda: Each(Proportions(2)), "factor of a Variational"),
        (lambda: Each(em.posteriors.Sampler(fine)), "compose"),
        (lambda: Variational({"u": Quadrature()}), "A factor is Discrete"),
        (lambda: Variational(Gaussian(50)), 'covariance="diag"'),
    ],
)
def test_a_composition_that_cannot_be_taken_is_refused_at_once(make, message):
    with pytest.raises(em.ModelError, match=message):
        em.Model(fine, make())


def test_a_mean_that_the_terms_cannot_give_is_refused():
    for fn in (
        lambda p, z, y: z["e"].sum(),
        lambda p, z, y: z["e"] * z["s"],
        lambda p, z, y: jnp.cumsum(z["s"]),
    ):
        with pytest.raises(em.ModelError, match=r"results of emjax\.draw"):
            em.expect(em.Model(fine, TWO), Y, 1.0, fn=fn)
    with pytest.raises(em.InputError, match="of must name one entry"):
        em.latents(em.Model(fine, TWO), Y, 1.0)


def test_a_plain_term_must_apply_the_mask_itself():
    def log_joint(p, z, obs):
        return {"own": norm.logpdf(obs["y"], p).sum(), "e": norm.logpdf(obs["y"], z["e"])}

    data = em.group({"y": Y[0], "id": [0, 0, 0, 0, 0, 1, 1]}, "id")
    with pytest.raises(em.ModelError, match="padding"):
        em.log_likelihood(em.Model(log_joint, {"e": Each(Discrete(2))}), data, 1.0)


def test_parts_that_are_not_rows_are_not_masked_by_chance():
    def log_joint(p, z, obs):
        rows = jnp.where(obs["mask"], norm.logpdf(obs["y"], p * z[obs["part"]]), 0)
        return jnp.zeros(len(z)).at[obs["part"]].add(rows)

    data = em.group({"y": Y[0, :5], "part": [0, 1, 2, 0, 2], "id": [0, 0, 0, 1, 1]}, "id")
    with pytest.raises(em.ModelError, match="has the length of"):
        em.log_likelihood(em.Model(log_joint, Each(Discrete(2), 3)), data, 1.0)
    # A fourth part has no rows, and so adds the logarithm of its two classes to each unit.
    each = np.log(norm.pdf(Y[0, :5]) + norm.pdf(Y[0, :5], 1)).sum() + 3 * np.log(2)
    assert em.log_likelihood(em.Model(log_joint, Each(Discrete(2), 4)), data, 1.0) == pytest.approx(each)


def test_a_chain_refuses_rows_that_skip_a_date():
    frame = pd.DataFrame({"y": Y[0], "id": 0}, pd.date_range("2000", periods=8).delete(3))
    model = em.Model(lambda p, s, obs: norm.logpdf(obs["y"], p * s), Chain(Discrete(2)))
    with pytest.raises(em.InputError, match="not consecutive steps"):
        em.log_likelihood(model, em.group(frame, "id"), 1.0)


@pytest.mark.parametrize("kind", [Each, Chain])
def test_an_element_s_second_mode_is_counted_or_refused(kind):
    """Each value is z² with noise, so the two modes are about 4 z² / sd standard deviations apart."""
    model = em.Model(lambda sd, z, y: norm.logpdf(z, 0.2) + norm.logpdf(y, z**2, sd), kind(Quadrature()))
    y, grid = np.array([[1.5, 2.0, 2.5]]), np.linspace(-6, 6, 2001)
    expected = np.log(np.trapezoid(norm.pdf(grid, 0.2) * norm.pdf(y.T, grid**2, 1.5), grid)).sum()
    assert em.log_likelihood(model, y, 1.5) == pytest.approx(expected, abs=2e-3)
    with pytest.raises(em.ModelError, match="second mode"):
        em.log_likelihood(model, y, 0.05)
