"""On well-separated data, one default start finds a maximum at least as high as the one beside the truth.

Run as a script, this counts the misses of each case over 50 seeds.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).parents[1]))

from trust.separated import CASES

import emjax as em

QUICK = [
    "normal 5 2 grid",
    "poisson 8",
    "latent_class 5 8 4",
    "regressions 3 2 normal anywhere",
    "factors 2 3 2",
]


def misses(name, seeds):
    def missed(seed):
        model, data, truth, weights = CASES[name](np.random.default_rng(seed))
        with warnings.catch_warnings(action="ignore"):
            best, found = (
                em.fit(model, data, start, weights=weights, inference=None) for start in (truth, None)
            )
        return not (found.converged and found.log_likelihood > best.log_likelihood - 0.5)

    return [seed for seed in seeds if missed(seed)]


@pytest.mark.thorough(but=QUICK)
@pytest.mark.parametrize("name", CASES)
def test_the_default_start_finds_the_maximum(name):
    assert len(misses(name, range(10))) <= 1


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        print(f"{name:50} missed seeds: {misses(name, range(50))}", flush=True)
