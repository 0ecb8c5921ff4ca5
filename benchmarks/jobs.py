"""For benchmarks that time each job in a fresh process, which is the same script run again, beside a package of R."""

import argparse
import json
import resource
import shutil
import subprocess
import sys
import warnings

import jax
from timing import once


def first_and_warm(fit):
    """In this process: the seconds of two calls, the log-likelihood, and the peak of memory in MB."""
    (first, _), (warm, found) = once(fit), once(fit)
    assert found.converged
    return (
        first,
        warm,
        float(found.log_likelihood),
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
    )


def in_fresh_process(job):
    return json.loads(subprocess.check_output([sys.executable, sys.argv[0], "--job", str(job)]))


def has_r(package):
    command = ["Rscript", "-e", f"library({package})"]
    return bool(shutil.which("Rscript")) and not subprocess.run(command, capture_output=True).returncode


def main(description, parts, fit_for):
    """`fit_for(job)` gives the function to time."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    if arguments.job:
        return print(json.dumps(first_and_warm(fit_for(arguments.job))))
    for part in arguments.parts or parts:
        parts[part]()
