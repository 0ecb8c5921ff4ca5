"""`Chain(Quadrature(nodes=1))`: against TMB, and against Laplace's approximation written densely."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from jax.scipy.stats import t as student
from scipy import optimize

import emjax as em
from emjax._api.inputs import pose, read_table
from emjax._objective.objective import LogPosterior
from emjax.constraints import Interval, Positive
from emjax.posteriors import Chain, Discrete, Quadrature


def counts(params, u, obs):
    spread = jnp.full(len(u), params["sigma"]).at[0].divide(jnp.sqrt(1 - params["phi"] ** 2))
    moves = norm.logpdf(u, jnp.append(0, params["phi"] * u[:-1]), spread)
    return moves + poisson.logpmf(obs["y"], jnp.exp(obs["x"] @ params["beta"] + u))


FRAME = cases.read("polio")
POLIO = cases.Case(
    em.Model(counts, Chain(Quadrature(nodes=1)), constraints={"sigma": Positive(), "phi": Interval(-1, 1)}),
    {"x": np.c_[np.ones(168), FRAME.iloc[:, 2:]][None], "y": FRAME.cases.to_numpy()[None]},
    {"beta": np.zeros(6), "sigma": 1.0, "phi": 0.0},
    "polio",
)


def test_polio_agrees_with_tmb():
    POLIO.assert_agrees(fit := POLIO.fit())
    assert fit.log_likelihood == pytest.approx(POLIO.expected("loglik"), abs=1e-6)
    assert "Laplace" in fit.summary() and fit.n_obs == 168


def test_a_pass_searches_from_the_mode_that_it_is_given():
    """Each step of this chain has two modes, so the start shows in the answer."""
    model = em.Model(lambda p, u, y: -((u**2 - p) ** 2) + 0.1 * y * u, Chain(Quadrature(nodes=1)))
    problem = pose(model, em.coordinates(model, 1.0), read_table(model, np.ones((1, 5)), None), fast=False)
    after = cases.quick_jit(lambda start: LogPosterior(problem, start=[start]).at(jnp.ones(1)).mode[0])
    for start in (np.ones(5), np.array([-1.0, 1, -1, -1, 1])):
        np.testing.assert_allclose(after(start), start, atol=0.02)


def robust(params, z, obs):
    """Two coupled states with heavy-tailed readings, whose density is not concave at zero; in one of two classes."""
    path, rho = z["path"], params["rho"][z["class"]]
    before = jnp.vstack([jnp.zeros(2), path[:-1]])
    moves = norm.logpdf(path, rho * before + 0.2 * jnp.tanh(before[:, ::-1]), params["sd"]).sum(1)
    seen = student.logpdf(obs["y"], 5, path @ np.array([1, 0.5]), 0.8)
    return {"class": jnp.log(0.5), "path": moves + jnp.where(obs["mask"], seen, 0)}


def test_vectors_in_classes_over_unequal_series_match_a_dense_approximation():
    model = em.Model(robust, {"class": Discrete(2), "path": Chain(Quadrature((2,), nodes=1))})
    mask = np.array([[1, 1, 0, 1, 1, 1, 1], [1, 1, 1, 1, 0, 0, 0]], bool)
    data = {"y": np.array([[2.5, 3.0, 0, 2.2, 1.9, 3.1, 2.4], [-0.3, 1.0, 0.2, 2.6, 0, 0, 0]]), "mask": mask}
    x = np.array([0.3, 0.8, 1.1])

    @cases.quick_jit
    def expansion(x, flat, unit, kind):
        def cost(flat):
            terms = robust({"rho": x[:2], "sd": x[2]}, {"class": kind, "path": flat.reshape(-1, 2)}, unit)
            return -terms["class"] - terms["path"].sum()

        return cost(flat), jax.grad(cost)(flat), jax.hessian(cost)(flat)

    def dense(x, row, steps):
        """The log-likelihood, and the mean and the second moment of the path."""
        unit, found = {key: own[row, :steps] for key, own in data.items()}, []
        for kind in (0, 1):
            start = np.repeat(unit["y"], 2) / 2
            mode = optimize.root(lambda z, k=kind: expansion(x, z, unit, k)[1:], start, jac=True, tol=1e-13).x
            value, _, precision = map(np.asarray, expansion(x, mode, unit, kind))
            volume = -np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
            found.append((volume - value, mode, mode**2 + np.diagonal(np.linalg.inv(precision))))
        values, *moments = map(np.array, zip(*found, strict=True))
        return (total := np.logaddexp(*values)), *(np.exp(values - total) @ own for own in moments)

    def total(x):
        return dense(x, 0, 7)[0] + dense(x, 1, 4)[0]

    params, steps = {"rho": x[:2], "sd": x[2]}, np.eye(3)
    assert em.log_likelihood(model, data, params) == pytest.approx(total(x), abs=1e-8)
    slopes = [(total(x + 1e-5 * step) - total(x - 1e-5 * step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(em.d10Q(model, data, params), slopes, rtol=1e-5)
    table, (_, mean, square) = em.latents(model, data, params, of="path").loc[1], dense(x, 1, 4)
    np.testing.assert_allclose(
        table, np.c_[mean.reshape(4, 2), np.sqrt(square - mean**2).reshape(4, 2)], atol=1e-7
    )


def test_draws_are_the_normal_at_the_likeliest_path():
    params = POLIO.expected("params")
    mode, draws = POLIO.call(em.decode)[0], POLIO.call(em.draw, draws=3000)[:, 0]
    prior = (
        params["phi"] ** np.abs(np.subtract.outer(*[np.arange(168)] * 2))
        * params["sigma"] ** 2
        / (1 - params["phi"] ** 2)
    )
    rate = np.exp(POLIO.data["x"][0] @ params["beta"] + mode)
    np.testing.assert_allclose(np.linalg.solve(prior, mode), POLIO.data["y"][0] - rate, atol=1e-7)
    white = (draws - mode) @ np.linalg.cholesky(np.linalg.inv(prior) + np.diag(rate))
    np.testing.assert_allclose(white.T @ white / 3000, np.eye(168), atol=0.11)
