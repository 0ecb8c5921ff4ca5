"""What an analyst waits for: `python benchmarks/first_call.py [--beside REVISION] [analysis ...]`.

Each analysis runs in a fresh process with no disk cache, from `import emjax` to its summary, and must reach R's
log-likelihood. With `--beside`, that git revision of emjax runs too, by turns. `--edits` times what a notebook does
next instead, as shares of the first call.
"""

import argparse
import json
import statistics
import time
import warnings

from revisions import ROOT, in_fresh_process, sources

ANALYSES = ["deaths", "faithful", "diabetes", "sleepstudy", "geyser", "science", "theoph", "election"]
EDITS = ["the cell again", "a row dropped", "`history=True`", "`restarts=4`"]
#: R's log-likelihoods are stored to more digits than this, and a fit that stops at another mode misses by more.
SAME_LIKELIHOOD = 1e-2


def measure(name, edits):
    """In the fresh process: the seconds of the first call, and of each edit after it."""
    import jax
    import pandas as pd

    jax.config.update("jax_enable_x64", True)
    jax.jit(lambda x: x + 1)(1.0)
    warnings.simplefilter("ignore")
    # Where the package ships a table too, its codes are the survey's own, and the tests' are from zero.
    table = pd.read_csv(max(ROOT.glob(f"*/data*/{name}.csv")))
    began = time.perf_counter()
    import analyses

    fit = getattr(analyses, name)(table)
    str(fit.summary())
    times = [time.perf_counter() - began]
    wanted = json.loads((ROOT / f"tests/data/{name}.json").read_text("utf-8"))["loglik"]
    if not (fit.converged and abs(fit.log_likelihood - wanted) < SAME_LIKELIHOOD):
        raise SystemExit(f"{name} ended at {fit.log_likelihood}, where R reaches {wanted}.")
    changes = [(table, {}), (table[:-1], {}), (table, {"history": True}), (table, {"restarts": 4})]
    for rows, options in changes if edits else ():
        began = time.perf_counter()
        str(getattr(analyses, name)(rows, **options).summary())
        times.append(time.perf_counter() - began)
    return times


def compare(names, revision, repeats):
    with sources(revision) as folders:
        ratios = []
        head = ["analysis", "seconds", *([revision, "ratio"] if revision else [])]
        print("| " + " | ".join(head) + " |\n" + "|---" * len(head) + "|")
        for name in names:
            runs = [
                [in_fresh_process(__file__, source, name)[0] for source in folders] for _ in range(repeats)
            ]
            best = [min(times) for times in zip(*runs, strict=True)]
            ratios += [other / best[0] for other in best[1:]]
            cells = [f"{seconds:.1f}" for seconds in best] + [f"{ratio:.2f}×" for ratio in ratios[-1:]]
            print(f"| {name} | " + " | ".join(cells) + " |", flush=True)
    if ratios:
        print(f"\nGeometric mean: {statistics.geometric_mean(ratios):.2f}×")


def after_edits(names):
    print("| analysis | first call | " + " | ".join(EDITS) + " |\n" + "|---" * (2 + len(EDITS)) + "|")
    for name in names:
        first, *later = in_fresh_process(__file__, ROOT, name, "--edits")
        print(
            f"| {name} | {first:.1f} s | " + " | ".join(f"{each / first:.0%}" for each in later) + " |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "analyses", nargs="*", help=f"functions of analyses.py; by default {', '.join(ANALYSES)}"
    )
    parser.add_argument("--beside", metavar="REVISION", help="a git revision to compare with")
    parser.add_argument("--edits", action="store_true", help="time the calls that follow the first")
    parser.add_argument("--repeats", type=int, default=1, help="take the best of so many processes")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        print(json.dumps(measure(arguments.analyses[0], arguments.edits)))
    elif arguments.edits:
        after_edits(arguments.analyses or ANALYSES)
    else:
        compare(arguments.analyses or ANALYSES, arguments.beside, arguments.repeats)
