"""The calls whose files are kept in `data/format-N`. Every later release must open those files.

To write the files of a new format, run `JAX_ENABLE_X64=1 python tests/saved.py <its folder>`. Never write an older
folder again: its files are evidence only because the release of that time wrote them.
"""

import json
import sys
import warnings
from pathlib import Path
from unittest import mock

import cases
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from models.ready import REFERENCE

import emjax as em
from emjax import methods


class Relaxed(em.methods.Method):
    """A user's own method, written with `lax`: two EM steps, the second one stretched if that is better."""

    __module__ = "saved"  # a checkpoint holds this name, which must be the same when the file is run

    def init(self, objective, x):
        return jnp.zeros((), int)

    def step(self, objective, x, count):
        y = lax.fori_loop(0, 2, lambda _, x: objective.e_step(x).maximize(), x)
        far = x + 3 * (y - x)
        return lax.cond(objective.gain(y, far) > 0, lambda: far, lambda: y), count + 1


def _ready(name, **settings):
    return lambda **options: REFERENCE[name].fit(**settings, **options)


def _nile(**options):
    held = {"transition": em.constraints.Fixed(1), "emission": em.constraints.Fixed(1)}
    model = em.models.LinearGaussianSSM(1).replace(constraints=held)
    return em.fit(model, cases.read("nile")["flow"], **options)


#: Each takes `checkpoint=`. Its file was written in mid-run.
CHECKPOINTS = {
    "given-starts": lambda **options: cases.deaths.fit(restarts=3, history=True, max_iter=40, **options),
    "default-starts": _ready("faithful", restarts=3),
    "grouped": _ready("sleepstudy"),
    "own-method": lambda **options: cases.deaths.fit(method=Relaxed(), **options),
    "one-series": _nile,
}


def _in_float32():
    with jax.enable_x64(False):
        return REFERENCE["deaths"].fit(init={"weight": [0.3, 0.7], "rate": [1, 2.5]}, inference=None)


FITS = {
    "design": lambda: em.fit(
        em.models.LinearMixed(reml=True),
        em.design(cases.read("sleepstudy"), y="reaction", x="days", effects={"subject": "days"}),
    ),
    "history": CHECKPOINTS["given-starts"],
    "frame": CHECKPOINTS["default-starts"],
    "bijection": _ready("holzinger", inference="sandwich"),
    "sampled": lambda: cases.sampled_stackloss.fit(tol=0.1),
    "float32": _in_float32,
    "variational": lambda: em.fit(
        em.models.PoissonLogNormal(), cases.read("mite").iloc[:, 1:3], history=True, max_iter=50
    ),
}

#: One of each, with settings that are not the defaults. A checkpoint names its method, so those names are pinned.
METHODS = [
    *(getattr(methods, name)() for name in ("Auto", "EM", "Newton", "LouisAitken", "EmpiricalInformation")),
    *(getattr(methods, name)(line_search=False) for name in ("QuasiNewton", "OneStepLate", "Titterington")),
    *(getattr(methods, name)(methods.EM()) for name in ("SQUAREM", "Aitken", "ConjugateGradient")),
    *(getattr(methods, name)(order=2) for name in ("Anderson", "Epsilon", "MinimalPolynomial")),
    methods.RankOne(period=3),
    methods.EMGradient(step_size=1.5),
    methods.Scoring(jnp.add),
    methods.GEM(optax.GradientTransformation(len, max), steps=2),
    methods.ECM(["rates", {"weights": True}], multicycle=True),
    methods.ECME(["weights"], direct=["rates"]),
    methods.ConstrainedEMGradient(lower={"rates": 0.5}),
    methods.Online(4),
    methods.MCEM(),
    methods.SAEM(),
]


class _Written(Exception):
    pass


def _stop_after(writes):
    """Ends a fit just after its checkpoint has been written this many times."""
    write, left = em._files.archive.write, [writes]

    def counted(*arguments):
        write(*arguments)
        left[0] -= 1
        if not left[0]:
            raise _Written

    return mock.patch("emjax._files.archive.write", counted)


def interrupted(call, path, writes):
    """Leaves the checkpoint of a call that was killed after `writes - 1` evaluations of the likelihood."""
    with (
        _stop_after(writes),
        mock.patch("emjax._fitting.checkpoint._RUN_PER_WRITE", 0),
    ):
        try:
            call(checkpoint=path)
        except _Written:
            return
    raise AssertionError("The fit ended before it could be interrupted.")


def first_record(method, path):
    """The manifest of a checkpoint that this method has just begun."""
    free = cases.deaths._replace(
        model=cases.deaths.model.replace(constraints={"rates": em.constraints.Real()})
    )
    interrupted(lambda **options: free.fit(method=method, **options), path, 1)
    return json.loads(np.load(path)["manifest.json"])


if __name__ == "__main__":
    assert jax.config.jax_enable_x64, "The data is read on import, so set JAX_ENABLE_X64=1."
    warnings.simplefilter("ignore")
    folder, summaries, names = Path(sys.argv[1]), {}, {}
    for name, call in CHECKPOINTS.items():
        interrupted(call, folder / f"{name}.checkpoint", 5)
    for name, call in FITS.items():
        em.save(folder / f"{name}.fit", fit := call())
        summaries[name] = str(fit.summary())
    for method in METHODS:
        names[type(method).__name__] = first_record(method, folder / "scratch")["identity"]["method"]
        (folder / "scratch").unlink()
    (folder / "expected.json").write_text(
        json.dumps({"summaries": summaries, "methods": names}, indent=1) + "\n"
    )
