"""Structures for effects whose levels are correlated: in time, between neighbours, or through a pedigree."""

from emjax.effects._ar1 import AR1
from emjax.effects._neighbours import Neighbours
from emjax.effects._pedigree import Pedigree
from emjax.effects._precision import Precision

__all__ = ["AR1", "Neighbours", "Pedigree", "Precision"]
