"""Time and working memory as the data grows, and a reconstruction with 50,000 parameters.

    python benchmarks/scale.py [rows | tomography]

It runs on JAX's default backend. Each row of the table is measured in a process of its own.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import emjax as em

jax.config.update("jax_enable_x64", True)

MEANS = np.array([[0.0, 0], [3, 0], [0, 3], [3, 3]])
START = {"weight": np.full(4, 0.25), "mean": MEANS + 0.5, "cov": np.tile(np.eye(2), (4, 1, 1))}


def write_rows(path, count):
    random = np.random.default_rng(0)
    with open(path, "wb") as file:
        for _ in range(count // 10**5):
            (MEANS[random.integers(4, size=10**5)] + random.normal(size=(10**5, 2))).tofile(file)


def seconds(call):
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def measure(path, where):
    """A pass is the difference between fits of 2 and of 22 EM iterations, over 20."""
    mapped = np.memmap(path, float, "r").reshape(-1, 2)
    data, model = (
        mapped if where == "mapped" else np.fromfile(path).reshape(-1, 2),
        em.models.GaussianMixture(4),
    )

    def fit(iterations, data=data):
        return em.fit(model, data, START, method=em.methods.EM(), tol=0, max_iter=iterations, inference=None)

    value = fit(2).log_likelihood
    short, long = (seconds(lambda n=n: fit(n)) for n in (2, 22))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    working = ""
    if where == "memory":
        plain = model.replace(prepare=None)
        run = jax.jit(lambda x: em.information(plain, x, START)).lower(
            jax.ShapeDtypeStruct(data.shape, float)
        )
        working = f"{run.compile().memory_analysis().temp_size_in_bytes / 2**20:.1f}"
    print(
        f"| {len(data):,} | {where} | {(long - short) / 20 * 1e3:.0f} | {peak:.0f} | {working} | {value:.3f} |"
    )


def rows():
    print("| rows | data | ms a pass | peak of the process, MB | XLA's working memory, MB | log-likelihood |")
    with tempfile.TemporaryDirectory() as folder:
        for count in (10**6, 10**7):
            write_rows(path := Path(folder) / "rows", count)
            for where in ("memory", "mapped"):
                subprocess.run([sys.executable, __file__, "measure", path, where], check=True)


def emitted(params, z, tube):
    """z is the count that each pixel on a tube's line sent to it."""
    mean = tube["chance"] * params[tube["pixel"]]
    return jnp.sum(z * jnp.log(mean) - mean)


def shared_out(params, tube):
    mean = tube["chance"] * params[tube["pixel"]]
    return tube["count"] * mean / mean.sum()


def counted(params, tube):
    return jax.scipy.stats.poisson.logpmf(tube["count"], tube["chance"] @ params[tube["pixel"]])


TOMOGRAPHY = em.Model(
    emitted,
    em.posteriors.Expectation(shared_out),
    constraints=em.constraints.Positive(),
    log_marginal=counted,
)


def scan(height, width, length=8):
    """A phantom, and counts along short lines through every pixel, in four directions."""
    random, (row, column) = np.random.default_rng(0), np.indices((height, width))
    image = (
        200 + 600 * (np.hypot(row / height - 0.5, column / width - 0.4) < 0.25) + 300 * (column > 0.8 * width)
    )
    along = np.arange(length)
    lines = [
        (row[..., None] + down * along) % height * width + (column[..., None] + across * along) % width
        for down, across in [(0, 1), (1, 0), (1, 1), (1, -1)]
    ]
    pixel = np.reshape(lines, (-1, length))
    chance = random.uniform(0.05, 1, pixel.shape)
    count = random.poisson((chance * image.ravel()[pixel]).sum(1))
    return image.ravel(), {"pixel": pixel, "chance": chance, "count": count}


def tomography():
    image, tubes = scan(200, 250)
    start = np.full(len(image), 100.0)
    program = jax.jit(lambda tubes: em.fit(TOMOGRAPHY, tubes, start)).lower(tubes).compile()
    began = time.perf_counter()
    fit = jax.block_until_ready(program(tubes))
    print(
        f"{len(image):,} pixels, {len(tubes['count']):,} tubes: {em.Status(int(fit.status)).name} after "
        f"{fit.passes} passes, in {time.perf_counter() - began:.1f} s. "
        f"XLA's working memory: {program.memory_analysis().temp_size_in_bytes / 2**20:.0f} MB; "
        f"a dense matrix would take {8 * len(image) ** 2 / 2**20:,.0f} MB. "
        f"Correlation with the phantom: {np.corrcoef(fit.params, image)[0, 1]:.3f}."
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["measure"]:
        measure(*sys.argv[2:])
    else:
        for name in sys.argv[1:] or ["rows", "tomography"]:
            {"rows": rows, "tomography": tomography}[name]()
