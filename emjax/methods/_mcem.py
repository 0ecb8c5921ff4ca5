"""Monte Carlo EM: x ← the maximum of Q(· | x), averaged over fresh draws from the posterior."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from emjax._errors import ModelError
from emjax._objective.objective import Objective
from emjax.methods._em import EM


@dataclass(frozen=True, eq=False)
class MCEM(EM):
    """EM for a `Sampler`. The draws are held within an M-step, and the fit grows their number."""

    def init(self, objective: Objective, x: Array) -> Any:
        if not objective._problem.sampled:
            name = type(objective._model.posterior).__name__
            raise ModelError(
                f"MCEM needs a Sampler, but this model's posterior is {name}, which draws nothing. Use EM()."
            )
        return super().init(objective, x)
