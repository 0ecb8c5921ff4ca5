"""Monte Carlo EM: x ← the maximum of Q(· | x), averaged over fresh draws from the posterior."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from emjax._errors import ModelError
from emjax._objective.objective import LogPosterior
from emjax.methods._em import EM


@dataclass(frozen=True, eq=False)
class MCEM(EM):
    """EM for a `Sampler` or `MCMC`. The draws are held within an M-step, and the fit grows their number."""

    def init(self, objective: LogPosterior, x: Array) -> Any:
        check_sampled(objective, "MCEM")
        return super().init(objective, x)


def check_sampled(objective: LogPosterior, method: str) -> None:
    if not objective.problem.sampled:
        raise ModelError(
            f"{method} needs a Sampler or MCMC, but this model's posterior is "
            f"{objective.model.posterior.display_name()}, which draws nothing. Use EM()."
        )
