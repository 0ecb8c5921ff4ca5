"""emjax beside specialised tools: `python benchmarks/speed.py [row ...]`, with the `bench` extra.

Each row checks that both sides reach the same answer. Times are of whole calls, in float64, with the checks of
the input included. It runs on JAX's default device, so on a GPU too; the NumPy peers then stay on the CPU.
"""

import argparse
import logging
import os
import warnings
from functools import partial

import jax
import mixtures
import other_models
from timing import HEAD, Row

ROWS = {
    **{f"iteration-{size[1]}": partial(mixtures.iteration, size) for size in mixtures.SIZES},
    "overlap": mixtures.overlap,
    "hmm-many": partial(other_models.markov, 200, 500, (5, 2)),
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
    names = parser.parse_args().rows or list(ROWS)
    if unknown := set(names) - set(ROWS):
        parser.error(f"unknown rows: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # the peers warn when they are held to a fixed number of iterations
    logging.disable(logging.WARNING)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores\n\n{HEAD}")
    results = []
    for name in names:
        for result in ROWS[name]():
            results.append(result)
            if isinstance(result, Row):
                print(result, flush=True)
    print("", *(f"- {result}" for result in results if not isinstance(result, Row)), sep="\n")
    raise SystemExit(any(not row.gap <= row.allowed for row in results if isinstance(row, Row)))


if __name__ == "__main__":
    main()
