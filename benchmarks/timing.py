"""What the benchmarks share: how a row is timed, and how a table is printed."""

import time
from typing import NamedTuple

import jax
from threadpoolctl import threadpool_limits

REPEATS = 3


class Timing(NamedTuple):
    warm: float
    cold: float
    result: object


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

    def __str__(self):
        if not self.gap <= self.allowed:
            return f"| {self.work} | {self.peer} | the answers differ by {self.gap:.2g} | | | | | |"
        ratio = self.theirs / self.ours.warm
        cells = [self.work, self.peer, seconds(self.ours.warm / self.per), seconds(self.theirs / self.per)]
        cells += [f"{float(f'{ratio:.3g}'):,g}×", f"{self.target}×" + " missed" * bool(ratio < self.target)]
        return "| " + " | ".join([*cells, seconds(self.ours.cold), f"{self.gap:.0e}"]) + " |"


HEAD = "| work | peer | emjax | peer's | ratio | target | first call | gap |\n" + "|---" * 8 + "|"


def seconds(value):
    return f"{value:.3g} s" if value >= 1 else f"{1e3 * value:.3g} ms"


def show(head, *rows):
    for row in (head, ["---"] * len(head), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def once(fn):
    began = time.perf_counter()
    result = jax.block_until_ready(fn())
    return time.perf_counter() - began, result


def compiled(fn):
    """For JAX code: the best of some warm calls, and the first call."""
    cold, result = once(fn)
    return Timing(min(once(fn)[0] for _ in range(REPEATS)), cold, result)


def at_its_best(fn, trial, repeats=REPEATS):
    """For NumPy code: the best of some calls, with as many BLAS threads as suit `trial`, a smaller job."""

    def on(threads, job):
        with threadpool_limits(threads):
            return once(job)

    trial()
    threads = min((1, None), key=lambda threads: on(threads, trial)[0])
    return min((on(threads, fn) for _ in range(repeats)), key=lambda run: run[0])
