"""Whole analyses, from a DataFrame with text columns to R's numbers."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import emjax as em
from emjax.constraints import Positive
from emjax.posteriors import Censored


def expected(name, what):
    return cases.Case(None, None, None, name).expected(what)


def test_election_with_its_covariate():
    frame, answers = cases.read("election"), ["1 very", "2 quite", "3 not too", "4 not"]
    items = list(frame.columns[:12])
    frame[items[:6]] = frame[items[:6]].apply(lambda column: column.map(dict(enumerate(answers))))
    frame[items[6:]] += 1
    data, model = em.design(frame, y=items, x="PARTY"), em.models.LatentClass(3)
    fit = em.fit(model, data, restarts=4, inference="empirical")
    np.testing.assert_allclose(fit.log_likelihood, expected("election", "loglik"), atol=1e-3)
    gate = np.pad(fit.params["gate"], ((1, 0), (0, 0)))
    order = np.argsort(gate[:, 1])
    np.testing.assert_allclose(
        (gate[order] - gate[order[0]])[1:], expected("election", "params")["gate"], atol=2e-3
    )
    table = fit.summary().to_frame("prob")
    assert table.index[1] == ("MORALG", "2 quite") and table.index[-1] == ("INTELB", "4")
    np.testing.assert_allclose(
        table[order].T, expected("election", "params")["prob"].reshape(3, -1), atol=1e-3
    )
    slopes = expected("election", "params")["gate"][:, 1] / expected("election", "stderr")["gate"][:, 1]
    test = fit.inference.test(["gate[0,PARTY]", "gate[1,PARTY]"])
    assert test.df == 2 and test.statistic > 0.99 * np.max(slopes**2)
    units = em.latents(model, data, fit)
    assert list(units) == ["prob[0]", "prob[1]", "prob[2]", "class"] and units.index.equals(frame.index)


def test_sleepstudy_by_formula(tmp_path):
    frame = (
        cases.read("sleepstudy")
        .assign(subject=lambda d: "s" + d.subject.astype(str))
        .sample(frac=1, random_state=0)
    )
    data, model = em.design(frame, by="subject", y="reaction", x="days", z="days"), em.models.LinearMixed()
    fit, answer = em.fit(model, data), expected("sleepstudy", "params")
    em.save(tmp_path / "fit", fit)
    table = em.load(tmp_path / "fit").summary().to_frame()
    cov = ["cov[Intercept,Intercept]", "cov[Intercept,days]", "cov[days,days]"]
    assert list(table.index) == ["coef[Intercept]", "coef[days]", *cov, "noise"]
    np.testing.assert_allclose(table["std. error"][:2], expected("sleepstudy", "stderr")["beta"], rtol=1e-4)
    own = frame[frame.subject == "s308"]
    z = np.c_[np.ones(10), own.days]
    spread = np.linalg.inv(np.linalg.inv(answer["re_cov"]) + z.T @ z / answer["sigma"] ** 2)
    mean = spread @ z.T @ (own.reaction - z @ answer["beta"]) / answer["sigma"] ** 2
    effects = em.latents(model, data, fit).loc["s308"]
    assert list(effects.index) == ["mean[Intercept]", "mean[days]", "sd[Intercept]", "sd[days]"]
    np.testing.assert_allclose(effects, [*mean, *np.sqrt(np.diagonal(spread))], rtol=1e-3)


def test_cbpp_by_formula():
    data = em.design(cases.read("cbpp"), by="herd", y="incidence", trials="size", x="C(period)", z="1")
    fit = em.fit(em.models.GLMM("binomial"), data)
    table = fit.summary().to_frame("coef")
    assert list(table.index) == ["Intercept", *(f"C(period)[T.{i}]" for i in (2, 3, 4))]
    np.testing.assert_allclose(table["estimate"], expected("cbpp", "params")["beta"], rtol=1e-4)
    np.testing.assert_allclose(table["std. error"], expected("cbpp", "stderr")["beta"], rtol=1e-3)


def test_interval_censored_regression():
    def log_joint(params, time, obs):
        return stats.norm.logpdf(jnp.log(time), obs["x"] @ params["coef"], params["sd"]) - jnp.log(time)

    frame = cases.read("bcdeter").fillna(np.inf).assign(chemo=lambda d: d.chemo.map({0: "no", 1: "yes"}))
    data = em.design(frame, low="lower", high="upper", x="chemo")
    model = em.Model(
        log_joint, Censored(lambda obs: obs["low"], lambda obs: obs["high"]), constraints={"sd": Positive()}
    )
    case = cases.Case(model, data, {"coef": np.zeros(2), "sd": 1.0}, "bcdeter")
    case.assert_agrees(fit := case.fit())
    np.testing.assert_allclose(fit.log_likelihood, case.expected("loglik"), atol=1e-6)
    assert "coef[chemo[T.yes]]" in fit.summary()


def test_right_censored_gamma():
    model = em.Model(
        lambda p, time, obs: stats.gamma.logpdf(time, p["shape"], scale=1 / p["rate"]),
        Censored(lambda obs: obs["time"], lambda obs: jnp.where(obs["event"] == 1, obs["time"], jnp.inf)),
        constraints=Positive(),
    )
    case = cases.Case(model, cases.read("lung"), {"shape": 1.0, "rate": 1.0}, "lung")
    case.assert_agrees(fit := case.fit())
    np.testing.assert_allclose(fit.log_likelihood, case.expected("loglik"), atol=1e-6)


@pytest.mark.parametrize("family", ["normal", "poisson", "binomial"])
def test_a_mixture_of_regressions_is_at_the_maximum_of_its_likelihood(family):
    from scipy import optimize, special
    from scipy import stats as reference

    random, n = np.random.default_rng(0), 600
    frame = {"dose": random.normal(size=n), "arm": random.choice(["a", "b"], n), "n": np.full(n, 12)}
    x, w = np.c_[np.ones(n), frame["dose"]], np.c_[np.ones(n), frame["arm"] == "b"]
    truth = np.array([[-0.5, 1], [1.5, -0.5]])
    law = {
        "normal": lambda link, sd: reference.norm(link, sd),
        "poisson": lambda link, sd: reference.poisson(np.exp(link)),
        "binomial": lambda link, sd: reference.binom(12, special.expit(link)),
    }[family]
    frame["y"] = law((x * truth[(random.random(n) < special.expit(w @ [-1, 2])) * 1]).sum(1), 0.5).rvs(
        random_state=1
    )
    more = {"trials": "n"} if family == "binomial" else {}
    fit = em.fit(em.models.GLMMixture(2, family), em.design(frame, y="y", x="dose", w="arm", **more))

    def loss(t):
        own = law(t[:4].reshape(2, 2) @ x.T, np.exp(t[6:, None]))
        logs = own.logpdf(frame["y"]) if family == "normal" else own.logpmf(frame["y"])
        return -special.logsumexp(logs + special.log_expit([[-1], [1]] * (w @ t[4:6])), 0).sum()

    best = optimize.minimize(loss, [*truth.ravel(), -1, 2, -0.7, -0.7])
    np.testing.assert_allclose(fit.log_likelihood, -best.fun, atol=1e-4)
    np.testing.assert_allclose(np.append(fit.params["coef"], fit.params["gate"]), best.x[:6], atol=2e-3)
    assert {"coef[1,dose]", "gate[0,arm[T.b]]"} <= set(fit.summary().to_frame().index)


def test_select_chooses_the_number_of_classes():
    from scipy.special import entr, softmax
    from scipy.stats import poisson

    y = np.random.default_rng(0).poisson(np.repeat([2, 9], [300, 200]))
    found = em.select({k: em.models.PoissonMixture(k) for k in (1, 2)}, y, criterion="icl", restarts=3)
    params = jax.device_get(found.fits[2].params)
    chances = softmax(np.log(params["weight"]) + poisson.logpmf(y[:, None], params["rate"]), 1)
    assert found.best == 2 and found.at_best.tolist() == [3, 3] and "least ICL" in repr(found)
    np.testing.assert_allclose(found.bic[0], np.log(500) - 2 * poisson.logpmf(y, y.mean()).sum())
    np.testing.assert_allclose(found.icl - found.bic, [0, 2 * entr(chances).sum()], atol=1e-6)
    np.testing.assert_allclose(found.entropy[1], 1 - entr(chances).sum() / (500 * np.log(2)))
    np.testing.assert_allclose(found.smallest, [1, chances.mean(0).min()])
    assert list(found.to_frame().index) == [1, 2] and "log-likelihood" in found.to_latex()


def poisson_classes(k):
    def log_joint(params, z, y):
        return jax.scipy.stats.poisson.logpmf(y, params["rate"][z]) - np.log(k)

    return em.Model(log_joint, em.posteriors.Discrete(k), constraints={"rate": em.constraints.Positive()})


def test_select_gives_each_model_its_own_start():
    from scipy.stats import poisson

    y = np.random.default_rng(0).poisson(np.repeat([2, 60], 50))  # so far apart that the classes are known
    two, rates = poisson_classes(2), np.array([y[:50].mean(), y[50:].mean()])
    models = {
        "bare": em.models.PoissonMixture(1),
        "up": (two, {"rate": [1.0, 50.0]}),
        "down": (two, lambda key, data: {"rate": np.array([50.0, 1.0])}),
    }
    found = em.select(models, y)
    np.testing.assert_allclose(found.fits["up"].params["rate"], rates, rtol=1e-4)
    np.testing.assert_allclose(found.fits["down"].params["rate"], rates[::-1], rtol=1e-4)
    np.testing.assert_allclose(found.log_likelihood[0], poisson.logpmf(y, y.mean()).sum())
    shared = em.select({"own": models["up"], "shared": two}, y, init={"rate": [50.0, 1.0]})
    np.testing.assert_allclose(
        [own.params["rate"] for own in shared.fits.values()], [rates, rates[::-1]], 1e-4
    )


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (poisson_classes(2), r"'odd' has no start. .*\(model, start\)"),
        (({"rate": [1.0, 2.0]}, poisson_classes(2)), r"'odd' is \(dict, Model\)"),
        ((poisson_classes(2),), r"'odd' is \(Model\)"),
        ("two", "'odd' is a str"),
        ((poisson_classes(2), {"rate": [-1.0, 2.0]}), "Model 'odd': .*rate"),
    ],
)
def test_select_names_the_entry_that_it_cannot_use(entry, message):
    with pytest.raises(em.InputError, match=message):
        em.select({"odd": entry, "plain": em.models.PoissonMixture(1)}, [1, 2, 3])


def test_a_default_start_finds_parallel_regressions_among_idle_covariates():
    random, model = np.random.default_rng(0), em.models.GLMMixture(2)
    x = np.c_[np.ones(400), random.normal(size=(400, 6))]
    data = model.prepare({"x": x, "y": x[:, 1] + 4 * (random.random(400) < 0.4) + random.normal(size=400)})
    starts = jax.jit(jax.vmap(lambda key: model.init(key, data)))(jax.random.split(jax.random.key(0), 20))
    assert np.all(np.ptp(starts["coef"][:, :, 0], axis=1) > 2)  # half of the true gap
