"""Beside specialised tools: `python benchmarks/speed.py [--beside REVISION] [row ...]`, with the `bench` extra.

Each row checks that both sides reach the same answer. Times are of whole calls, in float64, with the checks of
the input included. It runs on JAX's default device, so on a GPU too; the NumPy peers then stay on the CPU.
"""

import argparse
import json
import logging
import os
import warnings
from functools import partial

import jax
import mixtures
import other_models
from revisions import in_fresh_process, sources
from timing import HEAD, Row, seconds, show

ROWS = {
    **{f"iteration-{size[1]}": partial(mixtures.iteration, size) for size in mixtures.SIZES},
    "overlap": mixtures.overlap,
    "hmm-many": partial(other_models.markov, 200, 500, (8, 2)),
    "hmm-long": partial(other_models.markov, 1, 100_000, (2, 2)),
    "batch": mixtures.batch,
    "restarts": mixtures.restarts,
    "mixed": other_models.mixed,
    "classes": other_models.classes,
    "information": mixtures.information,
    "passes": other_models.passes,
    "cold": other_models.cold_start,
    "large": mixtures.large_default_fit,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}; by default all")
    parser.add_argument("--beside", metavar="REVISION", help="also time that git revision's second call")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    names = arguments.rows or list(ROWS)
    if unknown := set(names) - set(ROWS):
        parser.error(f"unknown rows: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # the peers warn when they are held to a fixed number of iterations
    logging.disable(logging.WARNING)
    if arguments.here:
        return print(json.dumps([own.warm for own in next(ROWS[names[0]](False))]))
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores\n")
    results, table = [], []
    with sources(arguments.beside) as folders:
        for name in names:
            ours, *found = ROWS[name](True)
            before = in_fresh_process(__file__, folders[1], name) if arguments.beside and ours else []
            for row in filter(lambda row: isinstance(row, Row), found):
                other = [
                    seconds(time / row.per)
                    for own, time in zip(ours, before, strict=False)
                    if own is row.ours
                ]
                table.append(row.cells() + other)
            results += found
    show(HEAD + [f"{arguments.beside}, second call"] * bool(arguments.beside), *table)
    print(*(f"- {result}" for result in results if not isinstance(result, Row)), sep="\n")
    raise SystemExit(any(not row.gap <= row.allowed for row in results if isinstance(row, Row)))


if __name__ == "__main__":
    main()
