"""The sparse elimination against dense algebra, on seeded graphs of every kind that it treats differently."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import emjax as em
from emjax._sparse import ordering, schedule
from emjax._sparse.elimination import Pattern


def graph_of(first, second, count):
    graph = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return graph + graph.T


def chain(random, count=37):
    return graph_of(np.arange(count - 1), np.arange(1, count), count)


def lattice(random, side=9):
    area = random.permutation(side**2).reshape(side, side)
    return graph_of(*np.hstack([[own[:-1].ravel(), own[1:].ravel()] for own in (area, area.T)]), side**2)


def tree(random, count=60):
    return graph_of(np.arange(1, count), random.integers(np.arange(1, count)), count)


def crossed(random):
    return graph_of(random.integers(40, size=200), 40 + random.integers(12, size=200), 52)


def with_hubs(random, count=130):
    """A chain whose steps all meet two more nodes."""
    return sparse.block_array(
        [[chain(random, count), np.ones((count, 2))], [np.ones((2, count)), None]]
    ).tocsr()


def scattered(random, count=50):
    """With islands."""
    return graph_of(*random.integers(count - 5, size=(2, 110)), count)


GRAPHS = [chain, lattice, tree, crossed, with_hubs, scattered]


def posed(kind, seed, most=2):
    """A pattern over nodes of unequal sizes, its entries, and the function that makes them a dense matrix."""
    graph = kind(random := np.random.default_rng(seed))
    sizes = random.integers(1, most + 1, graph.shape[0])
    plan, locate = schedule.scheduled(graph, sizes, np.arange(len(sizes)) < 40 * (kind is crossed), 0)
    node = np.repeat(np.arange(len(sizes)), sizes)
    row, column = np.nonzero(np.tril((graph.toarray() + np.eye(len(sizes)))[node][:, node]))

    def dense(entries):
        lower = jnp.zeros((len(node),) * 2).at[row, column].set(entries)
        return lower + jnp.tril(lower, -1).T

    entries = random.uniform(-1, 1, len(row)) * (row != column)
    entries[row == column] = np.abs(dense(entries)).sum(1) + random.uniform(0.1, 1, len(node))
    return Pattern(plan, locate(row, column)), entries, dense


def by_elimination(pattern, entries):
    factors, slopes = pattern.inverted(entries)
    return (
        factors.log_determinant,
        slopes,
        factors.solve(pattern.schedule, np.cos(pattern.schedule.rank * 1.0)),
    )


def by_dense_algebra(pattern, dense, entries):
    value, slopes = jax.value_and_grad(lambda own: jnp.linalg.slogdet(dense(own))[1])(entries)
    return value, slopes, jnp.linalg.solve(dense(entries), np.cos(pattern.schedule.rank * 1.0))


def assert_alike(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-11), found, expected)


@pytest.mark.parametrize("kind", GRAPHS)
def test_values_and_their_derivatives(kind):
    pattern, entries, dense = posed(kind, 0)
    change = np.random.default_rng(1).normal(size=len(entries))
    found, expected = (
        cases.quick_jit(lambda entries, fn=fn: jax.jvp(fn, (entries,), (change,)))(entries)
        for fn in (
            lambda own: by_elimination(pattern, own),
            lambda own: by_dense_algebra(pattern, dense, own),
        )
    )
    assert_alike(found, expected)


def test_it_works_under_vmap_and_reverse_derivatives_of_second_order():
    pattern, entries, dense = posed(lattice, 2)
    plan = pattern.schedule
    assert len(plan.updates) > 1 and plan.late.size and plan.border.pivots.size  # every kind of update

    def derived(fn):
        def total(entries):
            return sum(jnp.sum(jnp.sin(own)) for own in fn(entries))

        def second(entries):
            return jax.jvp(jax.grad(total), (entries,), (jnp.cos(entries),))

        return cases.quick_jit(jax.vmap(second))(np.stack([entries, 2 * entries]))

    assert_alike(
        derived(lambda own: by_elimination(pattern, own)),
        derived(lambda own: by_dense_algebra(pattern, dense, own)),
    )


def test_draws_have_the_inverse_for_their_covariance_and_an_indefinite_matrix_gives_nan():
    pattern, entries, dense = posed(scattered, 3)

    @cases.quick_jit
    def draws(entries):
        factors, keys = pattern.factored(entries), jax.random.split(jax.random.key(0), 20_000)
        return jax.vmap(lambda key: factors.noise(pattern.schedule, key))(keys), factors.log_determinant

    white = draws(entries)[0] @ np.linalg.cholesky(dense(entries))
    np.testing.assert_allclose(np.cov(white.T), np.eye(white.shape[1]), atol=0.045)
    assert np.isnan(draws(entries * np.where(np.arange(len(entries)) == len(entries) - 1, -1, 1))[1])


@pytest.mark.parametrize("kind", GRAPHS)
def test_every_plan_is_gaussian_elimination(kind, monkeypatch):
    """Its lists are carried out in NumPy, a block at a time, so that many seeds cost no compilation."""
    monkeypatch.setattr(schedule, "_PRODUCTS_AN_UPDATE", 0)
    for seed in range(8):
        graph = kind(random := np.random.default_rng(seed))
        sizes = random.integers(1, 1 + seed % 3 + 1, graph.shape[0])
        plan, locate = schedule.scheduled(graph, sizes, np.zeros(len(sizes), bool), 5 * (seed % 2))
        node = np.repeat(np.arange(len(sizes)), sizes)
        matrix = (
            random.uniform(-1, 1, (len(node),) * 2)
            * (graph.toarray() + np.eye(len(sizes)) > 0)[node][:, node]
        )
        matrix = matrix + matrix.T + np.diag(np.abs(matrix + matrix.T).sum(1) + 3)
        flat = np.zeros(plan.length)
        np.add.at(flat, locate(*matrix.nonzero()), matrix[matrix.nonzero()])
        for target, a, b, pivot in plan.updates:
            np.subtract.at(flat, target, flat[a] * flat[b] / flat[pivot])
        whitened = np.append(
            np.zeros(plan.pivots), flat[plan.pivots : plan.core_start] / flat[plan.links[:, 0].ravel()] ** 0.5
        )
        for target, a, b in plan.late:
            np.subtract.at(flat, plan.core_start + target, whitened[a] * whitened[b])
        core = np.tril(flat[plan.core_start : -1].reshape(plan.side, plan.side))
        found = np.log(flat[: plan.pivots]).sum() + np.linalg.slogdet(core + np.tril(core, -1).T)[1]
        assert found == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-12)


@pytest.mark.parametrize("kind", [chain, tree, with_hubs])
def test_chains_and_trees_take_linear_work_in_few_rounds(kind):
    for count in (2_000, 20_000):
        graph = kind(np.random.default_rng(0), count)
        ones = np.ones(graph.shape[0], int)
        plan, _ = schedule.scheduled(graph, ones, ones == 0, 0)
        assert plan.length < 8 * count and plan.updates.size / 4 + plan.late.size / 3 < 12 * count
        assert ordering.ordered(graph, ones, ones == 0, 0).rounds.max() < 3 * np.log2(count)


def test_too_much_fill_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(ordering, "MAX_DENSE", 20)
    monkeypatch.setattr(ordering, "MAX_FILL", 2_000)
    ones = np.ones(144, int)
    with pytest.raises(em.InputError, match=r"at least \d,\d{3} numbers, above the limit of 2,000"):
        schedule.scheduled(lattice(np.random.default_rng(0), 12), ones, ones == 0, 0)
