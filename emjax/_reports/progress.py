"""A progress bar for a plain fit, drawn between compiled blocks."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from emjax._fitting.driver import Progress
from emjax._fitting.loop import Run

#: By default a bar appears once a fit has run this many seconds, not counting its first block's compilation.
_PATIENCE = 2.0


@contextlib.contextmanager
def reporting(progress: bool | None) -> Iterator[Progress | None]:
    """With None, a long fit shows a bar if someone is watching: in a terminal or in a notebook."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not (watched if progress is None else progress):
        yield None
        return
    bars: list[Any] = []

    def report(runs: Run) -> None:
        if not bars:
            if progress is None and np.all(runs.done):
                return
            from tqdm import tqdm

            form = "emjax: {n} iterations, {elapsed}{postfix}"
            bars.append(tqdm(bar_format=form, delay=0 if progress else _PATIENCE, leave=bool(progress)))
        bars[0].set_postfix_str(_state(runs), refresh=False)
        bars[0].update(int(np.max(runs.iterations)) - bars[0].n)

    try:
        yield report
    finally:
        for bar in bars:
            bar.close()


def _state(runs: Run) -> str:
    best, done = np.fmax.reduce(np.asarray(runs.point.log_likelihood)), np.asarray(runs.done)
    parts = [] if np.isnan(best) else [f"log-likelihood {best:.6f}"]
    if runs.point.local is not None:  # as last read, for the furthest start that goes on
        distance = np.asarray(runs.point.local.proximity.distance)[~done | done.all()]
        parts += [f"{distance.max():.2g} standard errors left"] * bool(distance.max() > 0)
    return ", ".join(parts + [f"{done.sum()} of {len(done)} starts done"] * (len(done) > 1))
