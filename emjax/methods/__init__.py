"""Methods: each proposes the next point, and the fit's one loop decides when to stop."""

from emjax._objective.objective import Objective
from emjax.methods._auto import Auto
from emjax.methods._base import Method
from emjax.methods._em import EM
from emjax.methods._em_gradient import EMGradient
from emjax.methods._mcem import MCEM
from emjax.methods._newton import Newton

__all__ = ["EM", "MCEM", "Auto", "EMGradient", "Method", "Newton", "Objective"]
