"""One default `em.fit` beside the EM that an expert would write: `python benchmarks/large.py [job ...]`.

Both go from the same start. The hand-written EM runs until an iteration gains less than 1e-4, or for its stated
iterations. The fit must converge and be as likely: to 0.1 or, with many modes, to a hundredth of the whole gain.
Each side runs in a fresh process, whose peak memory is reported. It needs the `bench` extra.
"""

import argparse
import inspect
import json
import resource
import statistics
import subprocess
import sys
import warnings

import jax
import large_jobs
import numpy as np
from timing import once, seconds

JOBS = [
    *("crowd", "documents", "transcripts", "linkage", "digits"),
    *("heavy_tails", "missing_pca", "dynamics", "many_states", "unequal_groups"),
]
#: The argument that sets a job's rows, where more rows leave the parameters as they are.
ROWS = dict(crowd="items", documents="count", linkage="pairs", heavy_tails="n", missing_pca="n")
ROWS |= dict(dynamics="series", many_states="series", unequal_groups="small")
SETTLED, SLACK = 1e-4, 0.1
#: A fit that has not ended by then is reported as such.
PATIENCE = 120


def by_hand(job):
    def run():
        params, values = job.start, []
        while len(values) < job.iterations and (len(values) < 2 or abs(values[-1] - values[-2]) > SETTLED):
            params, value = job.step(params)
            values.append(float(value))
        return values

    took, values = once(run)
    slack = max(SLACK, (values[-1] - values[0]) / 100) if job.many_modes else SLACK
    return {"seconds": took, "needed": values[-1] - slack}


def by_emjax(job):
    (first, _), (warm, fit) = once(job.fit), once(job.fit)
    reached = float(fit.log_likelihood) if fit.converged else -np.inf
    return {"first": first, "seconds": warm, "reached": reached, "passes": int(fit.passes)}


def in_fresh_process(side, name, seed, times=1):
    command = [sys.executable, __file__, name, "--seed", str(seed), "--side", side, "--times", str(times)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=PATIENCE).stdout)


def table(names, seed):
    print(
        "| job | by hand | emjax, warm | ratio | first call | passes | MB by hand | MB |\n" + "|---" * 8 + "|"
    )
    ratios = []
    for name in names:
        theirs = in_fresh_process("by_hand", name, seed)
        try:
            ours = in_fresh_process("by_emjax", name, seed)
        except subprocess.TimeoutExpired:
            print(
                f"| {name} | {seconds(theirs['seconds'])} | no answer in {PATIENCE} s | | | | | |", flush=True
            )
            continue
        ratio = theirs["seconds"] / ours["seconds"]
        right = ours["reached"] >= theirs["needed"]
        ratios += [ratio] * right
        cells = [
            name,
            seconds(theirs["seconds"]),
            seconds(ours["seconds"]),
            f"{ratio:.2g}×" if right else "less likely",
        ]
        cells += [seconds(ours["first"]), ours["passes"], theirs["memory"], ours["memory"]]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if ratios:
        print(f"\nGeometric mean of {len(ratios)}: {statistics.geometric_mean(ratios):.2g}×")
    return len(ratios) == len(names)


def growth(names, seed, times):
    print(
        f"| job | warm | with {times} times the rows | passes | time a pass, as a multiple |\n"
        + "|---" * 5
        + "|"
    )
    for name in filter(ROWS.get, names):
        few, many = (in_fresh_process("by_emjax", name, seed, n) for n in (1, times))
        each = many["seconds"] / many["passes"] / (few["seconds"] / few["passes"])
        took = seconds(many["seconds"]) if many["reached"] > -np.inf else "not converged"
        print(
            f"| {name} | {seconds(few['seconds'])} | {took} | {few['passes']}, {many['passes']} | {each:.2g} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; by default all")
    parser.add_argument("--seed", type=int, default=0, help="of the simulated data")
    parser.add_argument(
        "--times", type=int, default=1, help="compare emjax with itself on so many times the rows"
    )
    parser.add_argument("--side", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - set(JOBS):
        parser.error(f"unknown jobs: {', '.join(unknown)}")
    if arguments.side is None and arguments.times > 1:
        raise SystemExit(growth(arguments.jobs or JOBS, arguments.seed, arguments.times))
    if arguments.side is None:
        raise SystemExit(not table(arguments.jobs or JOBS, arguments.seed))
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    make, rows = getattr(large_jobs, arguments.jobs[0]), ROWS.get(arguments.jobs[0])
    size = {rows: arguments.times * inspect.signature(make).parameters[rows].default} if rows else {}
    job = make(np.random.default_rng(arguments.seed), **size)
    result = {"by_hand": by_hand, "by_emjax": by_emjax}[arguments.side](job)
    print(json.dumps(result | {"memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024}))
