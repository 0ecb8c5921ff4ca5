"""Constraints: each maps a leaf of the parameters to free coordinates, with none redundant."""

from emjax.constraints._bijection import Bijection
from emjax.constraints._bounds import Interval, Positive, Real
from emjax.constraints._fixed import Fixed
from emjax.constraints._ordered import Ordered
from emjax.constraints._positive_definite import PositiveDefinite
from emjax.constraints._simplex import Simplex

__all__ = ["Bijection", "Fixed", "Interval", "Ordered", "Positive", "PositiveDefinite", "Real", "Simplex"]
