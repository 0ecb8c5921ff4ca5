"""A call leaves the caller's process as it found it: from threads too, and when it raises."""

import gc
import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import emjax as em
from emjax._arrays.process import no_garbage_collection, one_blas_thread
from emjax.sklearn import GaussianMixture

Y = np.random.default_rng(0).normal(size=(200, 9))
MODEL = em.models.GaussianMixture(1)  # of enough parameters for BLAS to be limited


def state():
    limits = sorted((library["filepath"], library["num_threads"]) for library in threadpool_info())
    collector = gc.isenabled(), gc.get_threshold()
    return list(warnings.filters), limits, np.geterr(), collector, dict(jax.config.values), dict(os.environ)


def failing():
    with pytest.raises(ZeroDivisionError):
        em.fit(em.Model(lambda *_: 1 / 0, em.posteriors.Discrete(1)), Y, np.zeros(60))


CALLS = [
    lambda: em.fit(MODEL, Y, tol=0, max_iter=3, inference=None),
    lambda: GaussianMixture(1, random_state=0, inference=None).fit(Y),
    lambda: em.fit(MODEL, Y, tol=0, max_iter=9, inference=None),
    failing,
]


def test_calls_that_overlap_leave_no_trace():
    for call in CALLS:  # SciPy adds filters of its own as it is imported
        call()
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = state()
        list(pool.map(lambda call: call(), CALLS))
        assert state() == before


@pytest.mark.parametrize("setting", [no_garbage_collection, one_blas_thread])
def test_the_first_to_enter_may_be_the_first_to_leave(setting):
    entered, left = threading.Event(), threading.Event()

    def second():
        with setting():
            entered.set()
            left.wait()

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        before = state()
        with setting():
            inside, later = state(), pool.submit(second)
            entered.wait()
        left.set()
        later.result()
        assert inside != before == state()
