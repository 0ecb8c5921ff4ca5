"""The formats of saved files, written down apart from the classes that hold a fit in memory.

These names are in users' files, so none may ever change. If a class or an attribute is renamed, only
`_api/storage.py`, which ties these names to them, follows it. To add a field, raise `archive.VERSION`, list the
field here, give it a value when an older file is read, and write the new version's files with `tests/saved.py`.

| version | adds |
|---|---|
| 1 | all but the following |
| 2 | a fit's `"columns"`; and `"method's settings"` in a checkpoint's identity |
| 3 | `"dropped"` and `"out_of_time"` in `Details`, false throughout in older files; and `"m_step"`, null in them |
| 4 | `"names"`, `"likelihood"` and `"fixed_effects"` in `Details`, and `"_names"` in `Inference`, null before |
| 5 | `"route"`, `"unidentified"` and `"at_boundary"` in `Details`, null before |
| 6 | `"lower_bound"` in `Fit`, `Restarts` and `History`, null before |

A fit's manifest has `"params"`, their structure as `structure.describe` gives it; `"columns"`, the names of each
DataFrame's columns by its place in the data, beside any notes that `_data/recode.py` keeps on a design; and `"fit"`, a
record. A record is
`{"class": name, "fields": {...}}`, and each field is null or has the form that its kind says.
"""

import enum
from typing import NamedTuple


class Kind(enum.Enum):
    ARRAY = '{"array": the name of a member, without ".npy"}'
    LIKE_PARAMS = '{"leaves": an array for each leaf of the parameters}'
    TEXT = "a string"


class Records(NamedTuple):
    """A list of records, one for each leaf of the parameters."""

    name: str


ARRAY, LIKE_PARAMS, TEXT = Kind

#: Each record's fields. A string names another record.
RECORDS: dict[str, dict[str, Kind | Records | str]] = {
    "Fit": {
        "params": LIKE_PARAMS,
        "log_likelihood": ARRAY,
        "log_likelihood_error": ARRAY,
        "n_obs": ARRAY,
        "n_free": ARRAY,
        "status": ARRAY,  # 0 CONVERGED, 1 MAX_ITER, 2 STALLED, 3 SADDLE, 4 DEGENERATE, 5 NON_FINITE
        "iterations": ARRAY,
        "passes": ARRAY,
        "fast_path": ARRAY,
        "restarts": "Restarts",
        "history": "History",
        "mc_error": LIKE_PARAMS,
        "inference": "Inference",
        "_details": "Details",
        "lower_bound": ARRAY,
    },
    "Restarts": {
        "params": LIKE_PARAMS,
        "log_likelihood": ARRAY,
        "status": ARRAY,
        "iterations": ARRAY,
        "passes": ARRAY,
        "mode": ARRAY,
        "lower_bound": ARRAY,
    },
    "History": {"params": LIKE_PARAMS, "log_likelihood": ARRAY, "lower_bound": ARRAY},
    "Details": {
        "heights": ARRAY,  # each start's log posterior, up to a constant
        "unresolved": ARRAY,  # whether the ranking of the starts is in doubt
        "distance": ARRAY,  # to the mode, in standard errors
        "collapsed": LIKE_PARAMS,  # the entries to blame for a failure
        "draws": ARRAY,  # a unit, in a sampled fit
        "unmixed": ARRAY,  # the moves in which Markov chains failed to mix
        "declined": ARRAY,  # whether the fast path was found, and was not accurate enough
        "dropped": ARRAY,  # for each start: whether it was ended as it crawled far below a mode
        "out_of_time": ARRAY,  # for each start: whether `max_seconds` ended it
        "method": TEXT,
        "kind": TEXT,  # of standard error
        "m_step": TEXT,  # which step each leaf got, if one was derived
        "names": TEXT,  # JSON: by leaf, the labels of each axis
        "likelihood": TEXT,  # how it differs from the exact one
        "fixed_effects": ARRAY,  # of a restricted likelihood: their information's eigenvalues, then their fit
        "route": TEXT,
        "unidentified": LIKE_PARAMS,  # as in `Inference`, for a fit that has none
        "at_boundary": LIKE_PARAMS,
    },
    "Inference": {
        "stderr": LIKE_PARAMS,
        "free_information": ARRAY,
        "free_covariance": ARRAY,
        "rate": ARRAY,
        "at_boundary": LIKE_PARAMS,
        "unidentified": LIKE_PARAMS,
        "_params": LIKE_PARAMS,
        "_sliding": ARRAY,  # (entries,): flagged entries that still move
        "_root": ARRAY,  # (entries, free): times its transpose, the covariance of the flattened parameters
        "_basis": ARRAY,  # (entries, free): directions that diagonalise the information
        "_flat": ARRAY,  # (free,): which of those the data do not determine
        "_limits": Records("Limits"),
        "_names": TEXT,
    },
    # A leaf's bounds; or for a `Bijection`, the ends of its intervals, on axes (*shape, 2, quantiles).
    "Limits": {"low": ARRAY, "high": ARRAY, "table": ARRAY},
}

#: A checkpoint names its method as `Name(field=value, ...)`. These fields always stand there, in this order. One
#: that a method gains later stands there only if it is not at its default, so that older files still match.
METHOD_FIELDS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("Auto", "EM", "MCEM", "SAEM"), ()),
    **dict.fromkeys(
        ("Newton", "LouisAitken", "EmpiricalInformation", "QuasiNewton", "OneStepLate"), ("line_search",)
    ),
    **dict.fromkeys(("Titterington", "Scoring"), ("line_search", "information")),
    **dict.fromkeys(("SQUAREM", "Aitken", "ConjugateGradient"), ("line_search", "base")),
    **dict.fromkeys(("Anderson", "Epsilon", "MinimalPolynomial"), ("line_search", "base", "order")),
    "RankOne": ("line_search", "base", "period"),
    "EMGradient": ("line_search", "step_size"),
    "GEM": ("optimizer", "steps", "line_search"),
    "ECM": ("blocks", "multicycle"),
    "ECME": ("blocks", "direct"),
    "Online": ("batch_size",),
    "_Prepared": ("polytope", "line_search"),  # ConstrainedEMGradient
}
