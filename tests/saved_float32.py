"""The calls whose checkpoints are kept in `data/format-N/float32`. Each release wrote its own, with x64 off.

To write them, run `python tests/saved_float32.py <the folder>`. It keeps the fits to float32, as data on a GPU would.
"""

import sys
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import poisson

import emjax as em


def _deaths(rows=slice(None), **options):
    model = em.Model(
        lambda params, z, y: jnp.log(params["weights"][z]) + poisson.logpmf(y, params["rates"][z]),
        em.posteriors.Discrete(2),
        constraints={"weights": em.constraints.Simplex(), "rates": em.constraints.Positive()},
    )
    deaths, days = (column[rows] for column in em.datasets.deaths().values())
    start = {"weights": [0.3, 0.7], "rates": [0.5, 4.0]}
    return em.fit(model, deaths, start, weights=days, history=True, max_iter=200, **options)


def _faithful(rows=slice(None), **options):
    x = np.column_stack(list(em.datasets.faithful().values()))
    return em.fit(em.models.GaussianMixture(2), x[rows], restarts=3, tol=1e-3, **options)


def _sleep(rows=slice(None), **options):
    table = {name: column[rows] for name, column in em.datasets.sleepstudy().items()}
    x = np.column_stack([np.ones(len(table["days"])), table["days"]])
    return em.fit(
        em.models.LinearMixed(),
        em.group({"x": x, "z": x, "y": table["reaction"]}, table["subject"]),
        **options,
    )


#: Each with the name of R's answer.
CALLS = {
    "given-start": (_deaths, "deaths"),
    "default-starts": (_faithful, "faithful"),
    "grouped": (_sleep, "sleepstudy"),
}

if __name__ == "__main__":
    write = em._files.archive.write
    mock.patch("emjax._runtime.settings.can_widen", lambda data: False).start()
    for name, (call, _) in CALLS.items():
        left = iter(range(3))

        def counted(*arguments, left=left):
            write(*arguments)
            if next(left, None) is None:
                raise KeyboardInterrupt

        with (
            mock.patch("emjax._files.archive.write", counted),
            mock.patch("emjax._fitting.checkpoint._RUN_PER_WRITE", 0),
        ):
            try:
                call(checkpoint=Path(sys.argv[1]) / name)
            except KeyboardInterrupt:
                continue
        raise AssertionError("The fit ended before it could be interrupted.")
