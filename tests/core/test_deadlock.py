"""jaxlib below 0.11.1 can hang on batched LAPACK calls. A hang cannot be interrupted, so it needs a subprocess."""

import subprocess
import sys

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
