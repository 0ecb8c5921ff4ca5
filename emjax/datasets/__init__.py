"""Small public data sets, each as a dict of NumPy columns."""

from importlib import resources

import numpy as np

__all__ = ["deaths", "faithful"]


def deaths() -> dict[str, np.ndarray]:
    """Death notices of women aged 80 and over in The Times, by day, 1910-1912.

    `"count"` is the number of days, 1,096 in all, that had `"deaths"` notices. From Hasselblad (1969),
    JASA 64, 1459-1471.
    """
    return _read("deaths", int)


def faithful() -> dict[str, np.ndarray]:
    """272 eruptions of the Old Faithful geyser: `"eruptions"` and `"waiting"`, both in minutes.

    R's data set `faithful`. See Azzalini and Bowman (1990), Applied Statistics 39, 357-365.
    """
    return _read("faithful", float)


def _read(name: str, dtype: type) -> dict[str, np.ndarray]:
    header, *rows = (resources.files(__name__) / f"{name}.csv").read_text(encoding="utf-8").splitlines()
    return dict(zip(header.split(","), np.loadtxt(rows, dtype, delimiter=",").T.copy(), strict=True))
