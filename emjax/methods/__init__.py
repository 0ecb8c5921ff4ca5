"""Methods: each proposes the next point, and the fit's one loop decides when to stop."""

from emjax._objective.interface import Objective
from emjax.methods._aitken import Aitken
from emjax.methods._anderson import Anderson
from emjax.methods._auto import Auto
from emjax.methods._base import Method
from emjax.methods._cm_steps import Holding
from emjax.methods._conjugate_gradient import ConjugateGradient
from emjax.methods._constrained import ConstrainedEMGradient
from emjax.methods._ecm import ECM, ECME
from emjax.methods._em import EM
from emjax.methods._em_gradient import EMGradient
from emjax.methods._empirical_information import EmpiricalInformation
from emjax.methods._epsilon import Epsilon
from emjax.methods._gem import GEM
from emjax.methods._louis_aitken import LouisAitken
from emjax.methods._mcem import MCEM
from emjax.methods._minimal_polynomial import MinimalPolynomial
from emjax.methods._newton import Newton
from emjax.methods._one_step_late import OneStepLate
from emjax.methods._online import Online
from emjax.methods._quasi_newton import QuasiNewton
from emjax.methods._rank_one import RankOne
from emjax.methods._saem import SAEM
from emjax.methods._scoring import Scoring
from emjax.methods._squarem import SQUAREM
from emjax.methods._titterington import Titterington

__all__ = [
    "ECM",
    "ECME",
    "EM",
    "GEM",
    "MCEM",
    "SAEM",
    "SQUAREM",
    "Aitken",
    "Anderson",
    "Auto",
    "ConjugateGradient",
    "ConstrainedEMGradient",
    "EMGradient",
    "EmpiricalInformation",
    "Epsilon",
    "Holding",
    "LouisAitken",
    "Method",
    "MinimalPolynomial",
    "Newton",
    "Objective",
    "OneStepLate",
    "Online",
    "QuasiNewton",
    "RankOne",
    "Scoring",
    "Titterington",
]
