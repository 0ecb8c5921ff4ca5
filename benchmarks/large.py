"""One default `em.fit` beside the EM that an expert would write: `python benchmarks/large.py [job ...]`.

Both go from the same start. The hand-written EM runs until an iteration gains less than 1e-4, or for its stated
iterations. The fit must converge and be as likely: to 0.1 or, with many modes, to a hundredth of the whole gain.
Each side runs in a fresh process, whose peak memory is reported. A warm time is the median of three calls.

The cost of an iteration is the difference between fits of one iteration and of as many as the default fit took, with no
test of convergence. The fixed cost is the rest of the default fit: checks of the input, that test, and any standard
errors. It needs the `bench` extra.
"""

import argparse
import functools
import inspect
import json
import resource
import statistics
import subprocess
import sys
import warnings

import field_jobs
import jax
import large_jobs
import numpy as np
from timing import once, seconds

JOBS = [
    *("crowd", "documents", "transcripts", "linkage", "digits", "heavy_tails", "missing_pca", "dynamics"),
    *("many_states", "unequal_groups", "cell_types", "factor_mixture"),
]
FURTHER_JOBS = ["motifs", "vaccination", "tomography", "growth", "speech", "clicks"]
#: The argument that sets a job's rows, where more rows leave the parameters as they are.
ROWS = dict(crowd="items", documents="count", linkage="pairs", heavy_tails="n", missing_pca="n")
ROWS |= dict(
    dynamics="series", many_states="series", unequal_groups="small", cell_types="cells", factor_mixture="n"
)
ROWS |= dict(
    motifs="count",
    vaccination="clinics",
    tomography="lines",
    growth="children",
    speech="frames",
    clicks="visits",
)
SETTLED, SLACK = 1e-4, 0.1
#: A fit that has not ended by then is reported as such.
PATIENCE = 120


def warm(fn):
    """The median seconds of three calls, and the last result."""
    times, results = zip(*(once(fn) for _ in range(3)), strict=True)
    return statistics.median(times), results[-1]


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def by_hand(job):
    def run():
        params, values = job.start, []
        while len(values) < job.iterations and (len(values) < 2 or abs(values[-1] - values[-2]) > SETTLED):
            params, value = job.step(params)
            values.append(float(value))
        return values

    took, values = warm(run)
    slack = max(SLACK, (values[-1] - values[0]) / 100) if job.many_modes else SLACK
    return {
        "seconds": took,
        "needed": values[-1] - slack,
        "iteration": took / len(values),
        "memory": peak_megabytes(),
    }


def by_emjax(job):
    (first, _), (took, fit) = once(job.fit), warm(job.fit)
    result = {"first": first, "seconds": took, "passes": int(fit.passes), "memory": peak_megabytes()}
    count = max(int(fit.iterations), 2)
    one, many = (warm(functools.partial(job.fit, tol=0, max_iter=n, inference=None))[0] for n in (1, count))
    iteration = (many - one) / (count - 1)
    reached = float(fit.log_likelihood) if fit.converged else -np.inf
    return result | {"reached": reached, "iteration": iteration, "fixed": took - count * iteration}


def second_call(job):
    job.fit()
    took, fit = once(job.fit)
    return {"seconds": took, "passes": int(fit.passes), "converged": bool(fit.converged)}


def in_fresh_process(side, name, seed, times=1):
    command = [sys.executable, __file__, name, "--seed", str(seed), "--side", side, "--times", str(times)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=PATIENCE).stdout)


def table(names, seed):
    """Whether every fit was as likely as the one by hand."""
    heads = "job | by hand | emjax, warm | ratio | first call | an iteration by hand | emjax's | fixed cost | passes"
    print(f"| {heads} | MB by hand | MB |\n" + "|---" * 11 + "|")
    ratios = []
    for name in names:
        theirs = in_fresh_process("by_hand", name, seed)
        try:
            ours = in_fresh_process("by_emjax", name, seed)
        except subprocess.TimeoutExpired:
            print(
                f"| {name} | {seconds(theirs['seconds'])} | no answer in {PATIENCE} s" + " |" * 9, flush=True
            )
            continue
        ratio, right = theirs["seconds"] / ours["seconds"], ours["reached"] >= theirs["needed"]
        ratios += [ratio] * right
        cells = [
            name,
            *map(seconds, (theirs["seconds"], ours["seconds"])),
            f"{ratio:.2g}×" if right else "less likely",
        ]
        cells += map(seconds, (ours["first"], theirs["iteration"], ours["iteration"], max(ours["fixed"], 0)))
        cells += [ours["passes"], theirs["memory"], ours["memory"]]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if ratios:
        print(f"\nGeometric mean of {len(ratios)}: {statistics.geometric_mean(ratios):.2g}×\n")
    return len(ratios) == len(names)


def growth(names, seed, times):
    print(
        f"| job | warm | with {times} times the rows | passes | time a pass, as a multiple |\n"
        + "|---" * 5
        + "|"
    )
    for name in filter(ROWS.get, names):
        few, many = (in_fresh_process("second_call", name, seed, n) for n in (1, times))
        each = many["seconds"] / many["passes"] / (few["seconds"] / few["passes"])
        took = seconds(many["seconds"]) if many["converged"] else "not converged"
        print(
            f"| {name} | {seconds(few['seconds'])} | {took} | {few['passes']}, {many['passes']} | {each:.2g} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS + FURTHER_JOBS)}; by default all")
    parser.add_argument("--seed", type=int, default=0, help="of the simulated data")
    parser.add_argument(
        "--times", type=int, default=1, help="compare emjax with itself on so many times the rows"
    )
    parser.add_argument("--side", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - {*JOBS, *FURTHER_JOBS}:
        parser.error(f"unknown jobs: {', '.join(unknown)}")
    if arguments.side is None and arguments.times > 1:
        raise SystemExit(growth(arguments.jobs or JOBS + FURTHER_JOBS, arguments.seed, arguments.times))
    if arguments.side is None:
        groups = [arguments.jobs] if arguments.jobs else [JOBS, FURTHER_JOBS]
        raise SystemExit(sum(not table(names, arguments.seed) for names in groups))
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    (name,) = arguments.jobs
    make, rows = getattr(large_jobs if name in JOBS else field_jobs, name), ROWS.get(name)
    size = {rows: arguments.times * inspect.signature(make).parameters[rows].default} if rows else {}
    job = make(np.random.default_rng(arguments.seed), **size)
    print(json.dumps({side.__name__: side for side in (by_hand, by_emjax, second_call)}[arguments.side](job)))
