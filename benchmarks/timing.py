"""What the benchmarks share: how a row is timed, and how a table is printed."""

import functools
import math
import time
from typing import NamedTuple

import jax
from threadpoolctl import threadpool_limits

REPEATS = 3


class Timing(NamedTuple):
    """Of emjax, `warm` is the second plain call, or a jitted one where there is no plain form."""

    warm: float
    cold: float
    result: object
    jitted: float | None = None  # beside a plain call


class Row(NamedTuple):
    """`gap` is the difference between the two answers, in the row's own measure."""

    work: str
    peer: str
    ours: Timing
    theirs: float
    target: float
    gap: float
    allowed: float
    per: int = 1  # iterations to divide the warm times by

    def cells(self):
        if not self.gap <= self.allowed:
            return [self.work, self.peer, f"the answers differ by {self.gap:.2g}"]
        cells, best = [self.work, self.peer, seconds(self.theirs / self.per)], 0
        for own in (self.ours.warm, self.ours.jitted):
            ratio = self.theirs / (own or math.inf)
            cells.append(f"{seconds(own / self.per)}, {float(f'{ratio:.3g}'):,g}×" if own else "")
            best = max(best, ratio)
        return [
            *cells,
            f"{self.target}×" + " missed" * bool(best < self.target),
            seconds(self.ours.cold),
            f"{self.gap:.0e}",
        ]


HEAD = ["work", "peer", "peer's", "second call", "jitted", "target", "first call", "gap"]


def line(cells):
    return "| " + " | ".join(map(str, cells)) + " |"


def seconds(value):
    return f"{value:.3g} s" if value >= 1 else f"{1e3 * value:.3g} ms"


def show(head, *rows):
    for row in (head, ["---"] * len(head), *rows):
        print(line(row))
    print(flush=True)


def once(fn):
    began = time.perf_counter()
    result = jax.block_until_ready(fn())
    return time.perf_counter() - began, result


def compiled(fn):
    """For JAX code: the best of some warm calls, and the first call."""
    cold, result = once(fn)
    return Timing(min(once(fn)[0] for _ in range(REPEATS)), cold, result)


def calls(fn, data, jitted):
    """`fn(data)` in its first two plain calls; and if `jitted`, the best of some warm calls under `jit`."""
    (cold, result), (second, _) = once(lambda: fn(data)), once(lambda: fn(data))
    return Timing(second, cold, result, under_jit(fn, data).warm if jitted else None)


def under_jit(fn, data):
    return compiled(functools.partial(jax.jit(fn), jax.device_put(data)))


def at_its_best(fn, trial, repeats=REPEATS):
    """For NumPy code: the best of some calls, with as many BLAS threads as suit `trial`, a smaller job."""

    def on(threads, job):
        with threadpool_limits(threads):
            return once(job)

    trial()
    threads = min((1, None), key=lambda threads: on(threads, trial)[0])
    return min((on(threads, fn) for _ in range(repeats)), key=lambda run: run[0])
