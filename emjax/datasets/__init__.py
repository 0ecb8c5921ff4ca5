"""Small public data sets, each as a dict of NumPy columns."""

from importlib import resources

import numpy as np

__all__ = [
    "deaths",
    "discoveries",
    "ducklings",
    "election",
    "faithful",
    "polio",
    "sleepstudy",
    "theoph",
    "tobacco",
]


def deaths() -> dict[str, np.ndarray]:
    """Death notices of women aged 80 and over in The Times, by day, 1910-1912.

    `"count"` is the number of days, 1,096 in all, that had `"deaths"` notices. From Hasselblad (1969),
    JASA 64, 1459-1471.
    """
    return _read("deaths", int)


def discoveries() -> dict[str, np.ndarray]:
    """The `"count"` of great inventions and discoveries in each `"year"` from 1860 to 1959.

    R's data set `discoveries`, from the World Almanac (1975). See McNeil (1977), Interactive Data Analysis.
    """
    return _read("discoveries", int)


def ducklings() -> dict[str, np.ndarray]:
    """The shares of pre-albumin, albumin and globulins, `"p1"` to `"p3"`, in 23 samples of ducklings' serum.

    From Mosimann (1962), Biometrika 49, 65-82, as in the R package VGAM.
    """
    return _read("ducklings", float)


def election() -> dict[str, np.ndarray]:
    """How well six traits describe Al Gore and George W. Bush, as 1,785 people answered in 2000.

    The traits are `MORAL`, `CARES`, `KNOW`, `LEAD`, `DISHON` and `INTEL`, each followed by `G` or `B`. An answer is
    text, from `"1 Extremely well"` to `"4 Not well at all"`, or None. The other columns are numbers, with NaN for
    a gap: `VOTE3` (1 Gore, 2 Bush, 3 other), `AGE`, `EDUC` (1 to 7), `GENDER` (1 male, 2 female) and `PARTY`
    (1 strong Democrat to 7 strong Republican).

    From the National Election Studies, The 2000 National Election Study, University of Michigan, Center for Political
    Studies, as in the R package poLCA 1.6.0.1. See Linzer and Lewis (2011), Journal of Statistical Software 42(10).
    """
    answers = np.array([None, "1 Extremely well", "2 Quite well", "3 Not too well", "4 Not well at all"])
    table = _read("election", float)
    return table | {name: answers[np.nan_to_num(table[name]).astype(int)] for name in list(table)[:12]}


def faithful() -> dict[str, np.ndarray]:
    """272 eruptions of the Old Faithful geyser: `"eruptions"` and `"waiting"`, both in minutes.

    R's data set `faithful`. See Azzalini and Bowman (1990), Applied Statistics 39, 357-365.
    """
    return _read("faithful", float)


def polio() -> dict[str, np.ndarray]:
    """The `"cases"` of poliomyelitis in the United States in each month `"t"` of 1970-1983, with Zeger's covariates.

    Those are a `"trend"`, and `"cos12"`, `"sin12"`, `"cos6"` and `"sin6"` for the seasons. Reported by the Centers for
    Disease Control, as in the R package glarma 1.7-1. See Zeger (1988), Biometrika 75, 621-629.
    """
    table = _read("polio", float)
    return table | {name: table[name].astype(int) for name in ("t", "cases")}


def sleepstudy() -> dict[str, np.ndarray]:
    """The mean `"reaction"` time, in ms, of each `"subject"` after 0 to 9 `"days"` of short sleep: 180 rows.

    From Belenky et al. (2003), Journal of Sleep Research 12, 1-12, as in the R package lme4.
    """
    table = _read("sleepstudy", float)
    return table | {name: table[name].astype(int) for name in ("subject", "days")}


def theoph() -> dict[str, np.ndarray]:
    """The serum `"conc"` of theophylline, in mg/L, in each of 12 people (`"subject"`) at 11 times: 132 rows.

    The `"time"` is in hours since one oral `"dose"`, in mg/kg. R's data set `Theoph`, from Boeckmann, Sheiner and
    Beal (1994), NONMEM Users Guide: Part V.
    """
    table = _read("theoph", float)
    return table | {"subject": table["subject"].astype(int)}


def tobacco() -> dict[str, np.ndarray]:
    """Which of five tobacco products each of 1,734 pupils has tried: 1, 0, or NaN for no answer. Each has a `"school"`.

    The products are cigarettes, cigars, smokeless tobacco, e-cigarettes and hookah. From the 2018 National Youth
    Tobacco Survey of the Centers for Disease Control and Prevention, as `nyts18` in the R package glca 1.4.2.
    """
    table = _read("tobacco", float)
    return table | {"school": table["school"].astype(int)}


def _read(name: str, dtype: type) -> dict[str, np.ndarray]:
    header, *rows = (resources.files(__name__) / f"{name}.csv").read_text(encoding="utf-8").splitlines()
    values: np.ndarray = np.loadtxt(rows, dtype, delimiter=",", converters=lambda cell: dtype(cell or "nan"))
    return dict(zip(header.split(","), values.T.copy(), strict=True))
