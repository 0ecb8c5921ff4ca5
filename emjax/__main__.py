"""`python -m emjax`: two mixtures on real data, each from its complete-data log-likelihood alone."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal, poisson

import emjax as em
from emjax.constraints import Positive, PositiveDefinite, Simplex


def death_notices() -> str:
    def log_joint(params: Any, z: Any, y: Any) -> Any:
        return jnp.log(params["weight"][z]) + poisson.logpmf(y, params["rate"][z])

    model = em.Model(
        log_joint, em.posteriors.Discrete(2), constraints={"weight": Simplex(), "rate": Positive()}
    )
    table = em.datasets.deaths()
    start = {"weight": [0.3, 0.7], "rate": [1.0, 2.5]}
    return em.fit(model, table["deaths"], start, weights=table["count"], restarts=32).summary()


def old_faithful() -> str:
    def log_joint(params: Any, z: Any, x: Any) -> Any:
        return jnp.log(params["weight"][z]) + multivariate_normal.logpdf(
            x, params["mean"][z], params["cov"][z]
        )

    constraints = {"weight": Simplex(), "cov": PositiveDefinite()}
    model = em.Model(log_joint, em.posteriors.Discrete(2), constraints=constraints)
    table = em.datasets.faithful()
    x, columns = np.column_stack(list(table.values())), list(table)
    start = {
        "weight": [0.5, 0.5],
        "mean": np.quantile(x, [0.25, 0.75], axis=0),
        "cov": np.stack([np.cov(x.T)] * 2),
    }
    return em.fit(model, x, start, restarts=16).summary({"mean": columns, "cov": (None, columns, columns)})


def main() -> None:
    print(f"Death notices in The Times: a mixture of two Poissons\n\n{death_notices()}\n", flush=True)
    print(f"\nOld Faithful: a mixture of two bivariate normals\n\n{old_faithful()}")


if __name__ == "__main__":
    main()
