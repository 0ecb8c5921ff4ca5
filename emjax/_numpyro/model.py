"""`from_numpyro`. This is the only file here that can be imported without NumPyro."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

from emjax._errors import ModelError
from emjax._extras import from_extra
from emjax._model import Model
from emjax.posteriors import Discrete

#: Stands in a model until the data shows which posterior it needs.
_UNCHOSEN = Discrete(1)


def from_numpyro(
    program: Callable[..., Any], *, by: str | None = None, estimate: Iterable[str] = (), posterior: Any = None
) -> Model:
    """A model from a NumPyro program, unchanged. Its data is a dict of the program's keyword arguments.

    `param` sites are parameters, with their starts and constraints. The other unobserved sites are integrated out.
    Each call reads the program on its data, and checks the result against NumPyro's own `log_density`. It needs the
    extra `numpyro`.

    Args:
        program: A function that calls `numpyro.sample`.
        by: The name of the plate of independent units. It is needed only if several plates could be that.
        estimate: Names of `sample` sites to fit as parameters. Their priors are the model's `log_prior`.
        posterior: One of `emjax.posteriors`, or a dict of them by site. By default the sites' supports choose it.

    Examples:
        >>> import emjax as em, numpyro, numpyro.distributions as dist
        >>> def program(y):
        ...     mean = numpyro.param("mean", 0.0)
        ...     with numpyro.plate("units", len(y)):
        ...         effect = numpyro.sample("effect", dist.Normal(mean, 1))
        ...         numpyro.sample("y", dist.Normal(effect, 1), obs=y)
        >>> fit = em.fit(em.from_numpyro(program), {"y": [1.0, 4.0]})
        >>> print(f"{fit.params['mean']:.2f} {fit.stderr['mean']:.2f}")
        2.50 1.00
    """
    from_extra("numpyro", "numpyro", "from_numpyro")
    from emjax._numpyro.adapting import Source, adapted

    if not callable(program):
        raise ModelError(f"program must be a function that calls numpyro.sample; got {program!r}.")
    if by is not None and not isinstance(by, str):
        raise ModelError(f"by must be the name of a plate; got {by!r}.")
    names = (
        tuple(estimate) if isinstance(estimate, Iterable) and not isinstance(estimate, str) else (estimate,)
    )
    if not all(isinstance(name, str) for name in names):
        raise ModelError(f"estimate must hold names of sample sites; got {estimate!r}.")
    adapt = functools.partial(_adapt, functools.partial(adapted, Source(program, by, names)))
    return Model(_unread, _UNCHOSEN if posterior is None else posterior, adapt=adapt)


def _adapt(adapted: Callable[..., Model], model: Model, data: Any, params: Any) -> Model:
    return adapted(model, None if model.posterior == _UNCHOSEN else model.posterior, data, params)


def _unread(params: Any, z: Any, obs: Any) -> Any:
    raise ModelError("A model from NumPyro has a log_joint only once it is given data, as by emjax.fit.")
