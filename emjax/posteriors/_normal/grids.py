"""Points and log weights that integrate against the flat measure, for what is roughly a standard normal."""

import functools
import math

import numpy as np

Grid = tuple[np.ndarray, np.ndarray]

#: Within about so many standard deviations, the nodes of a stretched grid are evenly spaced.
_EVEN = 3.0


def hermite(nodes: int, dimensions: int) -> Grid:
    """Gauss-Hermite: the best where the integrand is nearly normal."""
    x, weight = np.polynomial.hermite_e.hermegauss(nodes)
    return _product(x, np.log(weight) + x**2 / 2, dimensions)


def stretched(nodes: int, dimensions: int) -> Grid:
    """The trapezoid rule in t, with x = 3 sinh(t / 3): for cliffs and heavy tails.

    Twice the nodes are about twice as dense, and reach e times as far: 25 reach 30 standard deviations.
    """
    t, step = np.linspace(-1, 1, nodes, retstep=True)
    reach = 3 + math.log2(nodes / 25)
    return _product(_EVEN * np.sinh(reach * t), np.log(_EVEN * reach * step * np.cosh(reach * t)), dimensions)


@functools.lru_cache(maxsize=4)
def scattered(count: int, dimensions: int) -> Grid:
    """Sobol's points under Student's t: for integrands with steps, which no product of nodes can place."""
    from scipy import stats  # slow to import

    student = stats.t(1 + dimensions)  # in more dimensions, lighter tails waste fewer points
    x = student.ppf((np.arange(count) + 0.5) / count)
    strata = (stats.qmc.Sobol(dimensions, seed=count).random(count) * count).astype(
        int
    )  # each once on every axis
    return x[strata], -student.logpdf(x)[strata].sum(1) - math.log(count)


def _product(x: np.ndarray, log_weight: np.ndarray, dimensions: int) -> Grid:
    index = np.indices((len(x),) * dimensions).reshape(dimensions, -1).T
    return x[index], log_weight[index].sum(axis=1)
