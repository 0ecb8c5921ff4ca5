"""Run where emjax has no extras: each feature that needs one must name it. `.ci/run` does so, and so does a test."""

import importlib

import emjax as em

model, counts, params = em.models.PoissonMixture(2), [0, 4, 1], {"weight": [0.5, 0.5], "rate": [1.0, 3.0]}
FEATURES = [
    ("frames", lambda: em.design({"y": counts}, y="y")),
    ("frames", lambda: em.predict(model, counts, params)),
    ("frames", lambda: em.residuals(model, counts, params)),
    ("frames", lambda: em.latents(model, counts, params)),
    ("plot", lambda: em.plot.states([[0.5, 0.5]])),
    ("sklearn", lambda: importlib.import_module("emjax.sklearn")),
    ("numpyro", lambda: em.from_numpyro(lambda y: None)),
]

for extra, feature in FEATURES:
    try:
        feature()
    except ImportError as error:
        assert f"`{extra}`" in str(error), error
    else:
        raise AssertionError(f"A feature of the extra {extra} ran without it.")
print("Every extra is named.")
