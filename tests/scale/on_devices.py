"""Run by test_devices.py, with four CPU devices: in one process, or in two, given a port and a rank."""

import re
import sys

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4 if len(sys.argv) == 1 else 2)
if len(sys.argv) > 1:
    ADDRESS = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(ADDRESS, 2, int(sys.argv[2]), coordinator_bind_address=ADDRESS)

import cases  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402
from jax.sharding import AxisType, NamedSharding, PartitionSpec  # noqa: E402

import emjax as em  # noqa: E402

COPIES = 100
DAYS = np.repeat(cases.deaths.data, COPIES * cases.deaths.weights)  # sorted, so no two shards are alike
MODEL, START = cases.deaths.model, cases.deaths.start


def sharded(array, kind):
    sharding = NamedSharding(jax.make_mesh((4,), ("rows",), axis_types=(kind,)), PartitionSpec("rows"))
    return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


def assert_agrees(fit, copies=COPIES, names=("weights", "rates")):
    assert fit.converged and fit.n_obs == 1096 * copies
    for own, name in zip(names, ("weights", "rates"), strict=True):
        stderr = cases.deaths.expected("stderr")[name]
        np.testing.assert_allclose(fit.params[own], cases.deaths.expected("params")[name], atol=1e-4)
        np.testing.assert_allclose(np.asarray(fit.stderr[own]) * copies**0.5, stderr, rtol=2e-3)


def numbers_that_cross(text):
    """The size of each array in each collective of a compiled program."""
    results = re.findall(r"= (.*?) (?:all-\w+|all-to-all|collective-\w+|reduce-scatter)(?:-start)?\(", text)
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(results))
    return [int(np.prod([int(side) for side in shape.split(",") if side])) for shape in shapes]


def one_process():
    data, weights = (sharded(array, AxisType.Explicit) for array in (DAYS, np.full(len(DAYS), 0.5)))
    program = jax.jit(lambda y, w: em.fit(MODEL, y, START, weights=w)).lower(data, weights).compile()
    assert 0 < max(numbers_that_cross(program.as_text())) <= 1024
    assert f"[{len(DAYS)}]" not in program.as_text()
    assert_agrees(program(data, weights), COPIES / 2)

    faithful = cases.faithful._replace(data=sharded(cases.faithful.data, AxisType.Explicit))
    assert np.abs(faithful.call(em.d10Q)).max() < 0.01  # with factorisations inside each device's loop

    assert_agrees(cases.deaths.fit(shard="units"), 1)  # ten rows, which do not divide by four
    fit = cases.deaths.fit(shard="restarts", restarts=6)
    assert_agrees(fit, 1)
    assert len(np.unique(fit.restarts.params["rates"][:, 0])) == 6
    np.testing.assert_allclose(fit.restarts.log_likelihood, -1989.9459, atol=1e-4)


def two_processes():
    model, bad = em.models.PoissonMixture(2), DAYS.copy()
    assert_agrees(em.fit(model, sharded(DAYS, AxisType.Auto)), names=("weight", "rate"))
    bad[100_000] = -1
    with pytest.raises(em.InputError, match="in row 100000"):  # in both, though only one holds that row
        em.fit(model, sharded(bad, AxisType.Auto))


one_process() if len(sys.argv) == 1 else two_processes()
print("agreed")
