"""The distributions of outcomes, one a file. A `Family` gives one from a regression's linear predictor."""

from typing import Any

from emjax import InputError
from emjax.models._families.base import Family
from emjax.models._families.beta import BetaFamily
from emjax.models._families.binomial import BinomialFamily
from emjax.models._families.gamma import GammaFamily
from emjax.models._families.negative_binomial import NegativeBinomialFamily
from emjax.models._families.normal import NormalFamily
from emjax.models._families.ordinal import OrdinalFamily
from emjax.models._families.poisson import PoissonFamily

NORMAL = NormalFamily()
#: Those of a GLMM. A normal outcome has `LinearMixed`.
GENERALISED = (
    PoissonFamily(),
    BinomialFamily(),
    NegativeBinomialFamily(),
    GammaFamily(),
    BetaFamily(),
    OrdinalFamily(),
)


def read_family(name: Any, known: tuple[Family, ...]) -> Family:
    for family in known:
        if isinstance(name, str) and name == family.name:
            return family
    raise InputError(f"family must be one of {', '.join(repr(own.name) for own in known)}; got {name!r}.")
