"""A call that could not be held in memory is refused before its work is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import emjax as em
from emjax import methods, posteriors

MODEL = em.Model(lambda mean, z, y: -jnp.sum((y - mean) ** 2), posteriors.Discrete(1))
SAMPLED = MODEL.replace(posterior=posteriors.Sampler(lambda key, mean, y: jnp.zeros(())))
Y, MANY = np.ones(3), np.zeros(100_000)
LOPSIDED = np.r_[np.arange(50_000), np.zeros(50_000)]

EYE = np.eye(40)
STATE_SPACE = em.state_space_model(
    lambda noise, y: (np.zeros(40), EYE),
    lambda noise, y: (EYE / 2, 0, noise * EYE),
    lambda noise, y: (EYE[:1], 0, EYE[:1, :1]),
)
CLASSES = em.Model(lambda mean, z, y: -jnp.sum((y - mean * z) ** 2), posteriors.Discrete(2**16))
WIDE_UNIT = np.ones((1, 2**15))

BY_LENGTH = em.Model(lambda p, z, obs: p[z] * (obs["mask"] * obs["y"]).mean(), em.posteriors.Discrete(2))
CALLS = {
    "inference": lambda: em.fit(MODEL, Y, MANY, inference="observed"),
    "Newton": lambda: em.fit(MODEL, Y, MANY, method=methods.Newton()),
    "QuasiNewton": lambda: em.fit(MODEL, Y, MANY, method=methods.QuasiNewton()),
    "Aitken's step": lambda: em.step(MODEL, Y, MANY, method=methods.Aitken()),
    "sampled": lambda: em.fit(SAMPLED, Y, MANY),
    **{f.__name__: lambda f=f: f(MODEL, Y, MANY) for f in (em.information, em.d20Q, em.d11Q, em.infer)},
    "history": lambda: em.fit(MODEL, Y, 0.0, history=True, max_iter=10**9),
    "restarts": lambda: em.fit(MODEL, Y, lambda key, y: 0.0, restarts=10**9),
    "large restarts": lambda: em.fit(MODEL, Y, MANY, restarts=10**5),
    "saturated table": lambda: em.fit(
        em.models.LogLinear((2,) * 16, [range(16)]), np.eye(16), inference="observed"
    ),
    "drawn parameters": lambda: em.fit(MODEL, Y, lambda key, y: jnp.zeros(10**9)),
    "drawn restarts": lambda: em.fit(MODEL, Y, lambda key, y: jnp.zeros(10**6), restarts=10**5),
    "replicates": lambda: em.bootstrap(MODEL, Y, 1.0, replicates=10**10),
    "simulate": lambda: em.simulate(
        em.models.PoissonMixture(1), Y, {"weight": [1], "rate": [1]}, weights=1e12 * Y
    ),
    "paths of a large state": lambda: em.draw(STATE_SPACE, np.ones((1, 100)), 1.0, draws=10**6),
    "covariances of a forecast": lambda: em.forecast(STATE_SPACE, np.ones((1, 100)), 1.0, 10**6),
    "a function's means": lambda: em.expect(MODEL, Y, 0.0, fn=lambda *_: jnp.zeros(2**29)),
    "under jit": lambda: jax.jit(lambda y: em.expect(CLASSES, y, 0.0))(np.ones(2**15)),
    "scores": lambda: em.scores(MODEL, np.ones(2**15), MANY),
    **{
        f"one unit in {f.__name__}": lambda f=f: f(CLASSES, WIDE_UNIT, 0.0)
        for f in (
            em.fit,
            em.log_likelihood,
            em.expect,
            em.decode,
            em.latents,
            em.infer,
            em.scores,
            em.bootstrap,
        )
    },
    "group": lambda: np.asarray(em.group({"y": LOPSIDED}, LOPSIDED)["y"]),
    "groups whose padding is read": lambda: em.log_likelihood(
        BY_LENGTH, em.group({"y": LOPSIDED}, LOPSIDED), np.ones(2)
    ),
    "series": lambda: em.models.PoissonHMM(2).prepare([np.ones(10**6)] + [np.ones(1)] * 2000),
}


@pytest.mark.parametrize("name", CALLS)
def test_calls(name):
    with pytest.raises(em.InputError, match="above the limit of"):
        CALLS[name]()


@pytest.mark.parametrize(
    "make",
    [
        lambda: posteriors.Discrete(2**40),
        lambda: posteriors.Quadrature((30,)),
        lambda: em.models.LogLinear((2,) * 40, [range(40)]),
        lambda: posteriors.Gaussian((1000, 1000)),
        lambda: em.Model(MODEL.log_joint, {name: posteriors.Discrete(1000) for name in "abc"}),
    ],
)
def test_posteriors(make):
    with pytest.raises(em.ModelError, match="limit of"):
        make()


def test_a_start_for_too_many_classes_is_refused():
    with pytest.raises(em.InputError, match="A start for 1,000,000 classes"):
        em.fit(em.models.PoissonMixture(10**6), np.arange(1000))
