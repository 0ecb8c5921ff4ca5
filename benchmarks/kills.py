"""Kill a fit at random moments, and see that it resumes to the same answer: `python benchmarks/kills.py [trials]`.

Each trial kills the process once its checkpoint exists, at a random time within the length of the fit's loop,
and then runs it again to the end.
"""

import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

TRIALS = int(sys.argv[1]) if len(sys.argv) > 1 else 20
PROGRAM = """
import sys, jax, numpy as np, emjax as em
jax.config.update("jax_enable_x64", True)
y = np.repeat(np.arange(10), em.datasets.deaths()["count"])
fit = em.fit(em.models.PoissonMixture(2), y, method=em.methods.EM(), restarts=2, checkpoint=sys.argv[1])
print([np.asarray(leaf).tobytes().hex() for leaf in jax.tree.leaves(fit)])
"""


def launch(path):
    """The process, once it has written its first record."""
    cache = {"JAX_COMPILATION_CACHE_DIR": str(path.parent), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    command = [sys.executable, "-c", PROGRAM, path]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | cache)
    while not path.exists() and process.poll() is None:
        time.sleep(0.002)
    return process


def main():
    with tempfile.TemporaryDirectory() as name:
        folder, killed, same, within = Path(name), 0, 0, 0
        expected = launch(folder / "first").communicate()[0]
        process, began = launch(folder / "timed"), time.time()
        blank = (folder / "timed").stat().st_size
        process.communicate()
        length = (folder / "timed").stat().st_mtime - began
        while killed < TRIALS:
            path = folder / "killed"
            process = launch(path)
            time.sleep(random.uniform(0.3, 1) * length)
            process.kill()
            if not process.communicate()[0]:
                killed, within = killed + 1, within + (path.stat().st_size > blank)
                same += bool(expected) and launch(path).communicate()[0] == expected
                print(f"{same} of {killed} so far", flush=True)
            path.unlink()
    print(f"{same} of {killed} killed fits resumed to the same bits; {within} had recorded iterations.")
    raise SystemExit(same < killed)


if __name__ == "__main__":
    main()
