"""Emission tomography: thousands of positive parameters, and no matrix of them."""

import jax
import jax.numpy as jnp
import numpy as np

import emjax as em

PIXELS = 3000


def means(params, tube):
    return tube["chance"] * params[tube["pixel"]]


def emitted(params, z, tube):
    return jnp.sum(z * jnp.log(means(params, tube)) - means(params, tube))


def shared_out(params, tube):
    return tube["count"] * means(params, tube) / means(params, tube).sum()


def test_a_reconstruction_is_the_fixed_point_of_the_classical_update():
    random = np.random.default_rng(0)
    pixel, chance = random.integers(PIXELS, size=(8 * PIXELS, 3)), random.uniform(0.1, 1, (8 * PIXELS, 3))
    count = random.poisson((chance * random.uniform(200, 900, PIXELS)[pixel]).sum(1))
    tubes, image = {"pixel": pixel, "chance": chance, "count": count}, np.full(PIXELS, 100.0)
    model = em.Model(emitted, em.posteriors.Expectation(shared_out), constraints=em.constraints.Positive())

    program = jax.jit(lambda tubes: em.fit(model, tubes, image, tol=1e-4)).lower(tubes).compile()
    fit = program(tubes)
    for _ in range(500):
        ratio = count / (chance * image[pixel]).sum(1)
        image = (
            image
            * np.bincount(pixel.ravel(), (chance.T * ratio).T.ravel())
            / np.bincount(pixel.ravel(), chance.ravel())
        )
    assert fit.converged and fit.inference is None
    np.testing.assert_allclose(fit.params, image, rtol=1e-4)
    assert program.memory_analysis().temp_size_in_bytes < 8 * PIXELS**2 / 8
