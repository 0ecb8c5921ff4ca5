"""What a user nests to describe z. `plan.py` turns that description into the steps that integrate it."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from emjax._errors import ModelError
from emjax._settings import Settings, whole_number
from emjax.posteriors._exact.discrete import Discrete
from emjax.posteriors._normal.gaussian import Gaussian
from emjax.posteriors._rules.quadrature import Quadrature

#: The keys that lead to an entry of z.
Path = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Proportions(Settings):
    """A point of the simplex, as a Dirichlet factor of a `Variational`. The log-joint must be linear in its logarithm.

    Args:
        k: The number of proportions.
    """

    k: int

    def __post_init__(self) -> None:
        self._set(k=whole_number("Proportions' k", self.k, 2))


@dataclass(frozen=True, eq=False)
class Repeated(Settings):
    """`inner`, once for each element of a new first axis."""

    inner: Any
    length: int | None = None
    _arrays = ("inner",)

    def __post_init__(self) -> None:
        name = type(self).__name__
        self._set(inner=read_parts(self.inner, f"{name}'s inner", in_chain=isinstance(self, Chain)))
        if self.length is not None:
            self._set(length=whole_number(f"{name}'s length", self.length, 1))


class Each(Repeated):
    """One `inner` for each part of a unit, such as the pupils of a school.

    Its term is a vector. Element i reads only element i of this z, and the plain entries of the dict around it.
    Where the unit has a `"mask"`, the masked elements are left out.

    Args:
        inner: `Discrete`, `Gaussian`, `Quadrature`, another `Each` or `Chain`, or a dict of them.
        length: The number of parts. By default, that of the first axis of the unit's leaves.

    Examples:
        >>> import jax.numpy as jnp, emjax as em
        >>> from emjax.posteriors import Discrete, Each
        >>> def log_joint(params, z, heads):  # a box of two kinds, which holds coins of two kinds
        ...     bias = params["bias"][z["coin"]]
        ...     chance = params["mix"][z["box"], z["coin"]] * jnp.where(heads, bias, 1 - bias)
        ...     return {"box": jnp.log(0.5), "coin": jnp.log(chance)}
        >>> model = em.Model(log_joint, {"box": Discrete(2), "coin": Each(Discrete(2))})
        >>> params = {"bias": [0.1, 0.9], "mix": [[0.9, 0.1], [0.2, 0.8]]}
        >>> print(em.decode(model, [[True, True, False]], params)["coin"])
        [[1 1 0]]
    """


class Chain(Repeated):
    """One `inner` for each step of a series.

    Its term is a vector. Element i reads only elements i - 1 and i of this z, and the plain entries of the dict
    around it. Where the unit has a `"mask"`, the elements after the last true one are left out.

    Args:
        inner: `Gaussian`; a scalar `Quadrature`, which is filtered on a grid; `Quadrature(shape, nodes=1)`, for
            Laplace's approximation; or `Discrete`, or a dict or an `Each` of those, whose combinations are the states.
        length: The number of steps. By default, that of the first axis of the unit's leaves.
    """


def read_parts(parts: Any, place: str, *, in_chain: bool = False) -> Any:
    """Checked, and with every dict in JAX's order."""
    if isinstance(parts, Mapping) and parts:
        return {
            name: read_parts(part, f"{place}[{name!r}]", in_chain=in_chain)
            for name, part in sorted(parts.items())
        }
    if not isinstance(parts, Discrete | Gaussian | Quadrature | Proportions | Repeated):
        raise ModelError(
            f"{place} is {parts!r}. Only Discrete(...), Gaussian(...), Quadrature(...), Each(...), Chain(...) and "
            "dicts of them compose. For anything else, use one Sampler or MCMC for the whole of z."
        )
    if is_laplace(parts) and not in_chain:
        raise ModelError(
            f"{place} has one node. Beside other latents, a Quadrature needs 3 or more, unless it is in a Chain."
        )
    return parts


def is_laplace(part: Any) -> bool:
    return isinstance(part, Quadrature) and part.nodes == 1


def is_composed(parts: Any) -> bool:
    """Whether this is more than one posterior, or a flat dict of them."""
    inside = parts.values() if isinstance(parts, Mapping) else ()
    return isinstance(parts, Repeated) or any(isinstance(part, Repeated | Mapping) for part in inside)


def leaves_of(parts: Any, path: Path = ()) -> Iterator[tuple[Path, Any, tuple[Repeated, ...]]]:
    """Each plain part, with its path and what repeats it, from the outside in."""
    if isinstance(parts, dict):
        for name, part in parts.items():
            yield from leaves_of(part, (*path, name))
    elif isinstance(parts, Repeated):
        for own, part, around in leaves_of(parts.inner, path):
            yield own, part, (parts, *around)
    else:
        yield path, parts, ()


def mapped(fn: Callable[[Any], Any], parts: Any) -> Any:
    """With `fn` of each plain part."""
    if isinstance(parts, dict):
        return {name: mapped(fn, part) for name, part in parts.items()}
    return (
        dataclasses.replace(parts, inner=mapped(fn, parts.inner))
        if isinstance(parts, Repeated)
        else fn(parts)
    )


def nested(entries: Mapping[Path, Any]) -> Any:
    """z as the user sees it, from its entries by path."""
    if () in entries:
        return entries[()]
    names = dict.fromkeys(path[0] for path in entries)
    return {
        name: nested({path[1:]: own for path, own in entries.items() if path[0] == name}) for name in names
    }


def name_of(path: Path) -> str:
    return "z" + "".join(f"[{key!r}]" for key in path)
