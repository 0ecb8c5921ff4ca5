"""Bad structures, and data that does not suit one, are refused by name."""

import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

import emjax as em
from emjax.effects import AR1, Neighbours, Pedigree, Precision

WALK = np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]])


def model_with(structure, **options):
    return em.multilevel_model(
        lambda p, u, row: norm.logpdf(row["y"], p["mean"] + u["f"]), {"f": structure}, **options
    )


def fitted(structure, labels, **start):
    return em.fit(
        model_with(structure), pd.DataFrame({"f": labels, "y": np.arange(len(labels))}), {"mean": 0.0} | start
    )


def days(*numbers):
    return pd.Timestamp("2024-01-01") + pd.to_timedelta(numbers, "D")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: fitted(Neighbours([("a", "b")]), ["a", "b", "Skye"]),
            "'f' has the label 'Skye'.*If it is an island",
        ),
        (
            lambda: fitted(Pedigree([(3, 1, 2)]), [1, 7, 8]),
            "the label 7, which its Pedigree does not know, and 1 more",
        ),
        (lambda: fitted(Pedigree([(3, 1, 2)]), ["1", "2"]), "make both text, or both numbers"),
        (lambda: fitted(Precision([1, 2, 3], [WALK], sum), [1, 4]), "the label 4"),
        (
            lambda: Pedigree([("e", "d", None), ("b", "c", "a"), ("c", "b", None), ("d", "b", "a")]),
            "'b' is its own ancestor",
        ),
        (lambda: Pedigree([(1, 1, None)]), "1 is its own ancestor"),
        (lambda: Pedigree([(3, 1, 2), (3, 1, 4)]), "3 has two rows"),
        (lambda: Pedigree([(1, 0, 0), (2, 0, 0), (3, 1, 2)]), "the parent 0 has no row of its own"),
        (lambda: Pedigree([("a", "NULL", "NULL")]), "the parent 'NULL' has no row"),
        (
            lambda: Pedigree({"herd": [7], "cow": [3], "sire": [1], "dam": [2]}),
            r"\['herd', 'cow'\] could hold",
        ),
        (lambda: fitted(AR1(), [202011, 202012, 202101]), "look like months"),
        (lambda: Pedigree([(None, 1, 2)]), "no label"),
        (lambda: Pedigree([(3, 1)]), "three columns"),
        (lambda: Pedigree([("c", 1, 2)]), "mix text and numbers"),
        (lambda: Neighbours([("a", "b"), ("c", "c")]), "'c' is paired with itself"),
        (lambda: Neighbours(np.eye(3)), "two columns"),
        (lambda: Neighbours([]), "must be a DataFrame"),
        (lambda: Precision([1, 2, 2], [WALK], sum), "2 more than once"),
        (lambda: Precision([1, 2], [WALK], sum), r"shape \(3, 3\), and there are 2 labels"),
        (lambda: Precision([1, 2, 3], [np.tril(WALK)], sum), "not symmetric, between 1 and 2"),
        (lambda: Precision([1, 2, 3], [WALK * np.nan], sum), "not finite"),
        (
            lambda: fitted(AR1(), days(0, 7, 14, 24, 31)),
            "'f' are dates that are not evenly spaced, as from 2024-01-15",
        ),
        (lambda: fitted(AR1(), [1, 2.5, 3]), "whole numbers or dates for an AR1, but one is 2.5"),
        (lambda: fitted(AR1(), ["spring", "summer"]), "one is 'spring'"),
        (lambda: fitted(AR1(), [0, 3600, 10**9]), "1,000,000,001 steps, above the limit"),
        (lambda: fitted(AR1(), [1, 2, 3], f={"phi": 0.5}), r"params\['f'\] must be a dict"),
        (lambda: em.models.GLMM("poisson", structure=AR1()), "a dict by factor"),
        (lambda: em.models.LinearMixed(structure={"noise": AR1()}), "cannot be named 'noise'"),
        (
            lambda: em.fit(
                em.models.LinearMixed(structure={"t": AR1()}),
                em.design({"y": [1], "g": [1]}, y="y", x="1", effects={"g": "1"}),
            ),
            "a structure for 't', which is no factor",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(em.InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model_with(AR1), r"Did you mean AR1\(...\)"),
        (lambda: model_with(AR1(), shapes={"f": (2,)}), "one effect for each level"),
        (lambda: model_with(AR1(), constraints=em.constraints.Positive()), "constraints must be a dict"),
        (lambda: fitted(Precision([1, 2, 3], [WALK], lambda p: [1, 2]), [1, 2]), "each of its 1 matrices"),
    ],
)
def test_a_bad_model(call, message):
    with pytest.raises(em.ModelError, match=message):
        call()


@pytest.mark.parametrize("ridge", [0.0, -0.5], ids=["singular", "indefinite"])
def test_a_precision_that_is_not_positive_definite(ridge):
    structure = Precision([1, 2, 3], [WALK / 3 + ridge * np.eye(3)], lambda p: [p["tau"]])
    with pytest.raises(em.ModelError, match="The precision of 'f' is not positive definite"):
        fitted(structure, [1, 2, 3], tau=0.7)
