"""An older jaxlib can hang on batched LAPACK calls, and crash on some sums. So each test needs a subprocess."""

import subprocess
import sys

import pytest

PROGRAM = """
import jax, jax.numpy as jnp, numpy as np, emjax as em
from jax.scipy.stats import multivariate_normal
jax.config.update("jax_enable_x64", True)

def log_joint(params, z, x):
    return multivariate_normal.logpdf(x, params["mean"][z], params["cov"][z])

model = em.Model(log_joint, em.posteriors.Discrete(8), constraints={"cov": em.constraints.PositiveDefinite()})
x = np.random.default_rng(0).normal(size=(1000, 32))
params = {"mean": x[:8], "cov": np.stack([np.eye(32)] * 8)}
print(all(np.isfinite(em.d10Q(model, x, params)).all() for _ in range(20)))
"""


def test_the_gradient_of_a_large_mixture_does_not_hang():
    result = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, timeout=180)
    assert result.stdout.strip() == "True", result.stderr


MANY_AXES = """
import jax, jax.numpy as jnp, numpy as np, emjax as em
jax.default_backend = lambda: BACKEND  # the machine's default, though this program runs on its CPU

def log_joint(params, z, x):
    return jnp.log(jnp.sum(params * x, axis=2)).sum()

x = np.random.default_rng(0).uniform(1, 2, (3, 1, 2, 2, 8, 8, 8))
found = em.log_likelihood(em.Model(log_joint, em.posteriors.Discrete(1)), x, x[0])
print(np.isclose(found, np.log((x * x[0]).sum(3)).sum(), rtol=1e-5))
"""


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_a_float32_sum_over_many_axes_does_not_crash(backend):
    command = [sys.executable, "-c", MANY_AXES.replace("BACKEND", repr(backend))]
    result = subprocess.run(command, capture_output=True, text=True, timeout=180)
    assert result.stdout.strip() == "True", result.stderr


BROADCAST_PRODUCT = """
import jax, jax.numpy as jnp, numpy as np
from emjax._runtime.compiled import compiled

def total(a, x, shift):
    return ((a @ x + (2 * a) @ jnp.broadcast_to(shift, x.shape)) * x).sum(1)

a, x, shift = (np.random.default_rng(0).uniform(1, 2, (4, 5, last)) for last in (5, 1042, 1))
for double in (True, False):
    with jax.enable_x64(double):
        found = compiled(total, runs=1e9)(a.copy(), x.copy(), shift.copy())
        print(np.allclose(found, ((a @ x + 2 * a @ shift) * x).sum(1)))
"""


def test_a_product_with_a_broadcast_is_right():
    command = [sys.executable, "-c", BROADCAST_PRODUCT]
    result = subprocess.run(command, capture_output=True, text=True, timeout=180)
    assert result.stdout.split() == ["True", "True"], result.stderr
