"""Run a NumPyro program: once with values, to find its sites, and once under a trace, to get their log densities."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.primitives import Messenger

from emjax._arrays.precision import float_type
from emjax._data.trees import as_arrays
from emjax._errors import InputError, ModelError
from emjax._numpyro import supports
from emjax._numpyro.arguments import forms_of
from emjax._numpyro.cuts import on_arrays
from emjax._symbolic.graph import Graph, Node

Site = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Latent:
    """An unobserved site. A real one is held in free coordinates."""

    name: str
    key: str  # in z
    shape: tuple[int, ...]
    values: range | None  # if it is discrete; empty if they have no end
    plates: dict[str, int]  # the axis of each

    @property
    def like(self) -> jax.ShapeDtypeStruct:
        dtype = float_type() if self.values is None else jax.dtypes.canonicalize_dtype(int)
        return jax.ShapeDtypeStruct(self.shape, dtype)

    def shape_without(self, axes: Sequence[int]) -> tuple[int, ...]:
        """Of one entry along these axes. Axes of length one, which plates add, are left out too."""
        return tuple(size for axis, size in enumerate(self.shape) if axis not in axes and size > 1)


@dataclass(frozen=True, eq=False)
class Term:
    """A site's log density, unsummed."""

    name: str
    node: Node
    plates: dict[str, int]
    kind: str  # "observed", "factor", "latent"; or "prior", which is also a factor of the parameters alone


class _Loops(Messenger):
    """Counts the calls of NumPyro's `scan` and `cond` that are running."""

    depth = 0

    def process_message(self, msg: Site) -> None:
        self.depth += msg["type"] == "control_flow"

    def postprocess_message(self, msg: Site) -> None:
        self.depth -= msg["type"] == "control_flow"


class Program:
    """A program with its arguments.

    Attributes:
        sites: Its trace at the start.
        start: The value there of each parameter.
        latents: By name, the unobserved sites that something observed depends on. The others integrate to one.
        mixture: The name of an observed mixture whose component is taken as the latent, or None.
        graph: From the parameters and the latents to the `terms`.
    """

    def __init__(self, fn: Callable[..., Any], arguments: dict[str, Any], estimate: tuple[str, ...]) -> None:
        self.fn, self.estimate, failures = fn, estimate, []
        for form in forms_of(arguments):
            self.arguments = form
            try:
                self._survey()
                self._trace()
                return
            except (ModelError, InputError):
                raise
            except Exception as error:
                failures.append(error)
        raise ModelError(
            f"The program fails on this data. {type(failures[0]).__name__}: {failures[0]}"
        ) from failures[0]

    def support(self, site: Site) -> Any:
        """Of a parameter."""
        if site["type"] == "param":
            return site["kwargs"].get("constraint") or dist.constraints.real
        return site["fn"].support

    def with_values(self, value_of: Callable[[Site], Any]) -> Callable[..., Any]:
        """The program, with `value_of(site)` at each parameter and each unobserved site."""

        def substituted(site: Site) -> Any:
            open_site = site["type"] == "param" or (site["type"] == "sample" and not site["is_observed"])
            return value_of(site) if open_site else None

        return handlers.substitute(handlers.seed(self.fn, 0), substitute_fn=substituted)

    def value_at(self, site: Site, params: Any, free: Any) -> Any:
        """A site's own value, from the parameters and the latents' free coordinates."""
        name = site["name"]
        if name in params:
            return jax.tree.map(jnp.asarray, params[name])
        support = site["fn"].support
        if name not in free:
            return _placeholder(site)
        value = jnp.asarray(free[name])
        return value if support.is_discrete else supports.bijection(name, support)(value)

    def _survey(self) -> None:
        random, loops, met = np.random.default_rng(0), _Loops(), set[str]()

        def first_value(site: Site) -> Any:
            name = site["name"]
            met.add(name)
            if loops.depth:
                raise ModelError(
                    f"Site {name!r} is unobserved inside scan or cond. If it is the same at every step, draw it "
                    "outside. For a chain of latents, use emjax.markov_model or emjax.posteriors.Chain."
                )
            if site["type"] == "param":
                return None
            if name in self.estimate:
                return supports.start_for(name, site["fn"], _shape(site), random)
            return _placeholder(site)

        with quietly(), loops:
            self.sites = handlers.trace(self.with_values(first_value)).get_trace(**self.arguments)
        _check_sites(self.sites, met, self.estimate)
        named = (n for n, site in self.sites.items() if site["type"] == "param" or n in self.estimate)
        self.start = {
            name: jax.device_get(as_arrays(self.sites[name]["value"], name, floats=True)) for name in named
        }

    def _trace(self) -> None:
        samples = {name: site for name, site in self.sites.items() if site["type"] == "sample"}
        latents = {
            n: _latent(site) for n, site in samples.items() if not (site["is_observed"] or n in self.start)
        }
        observed = [site for site in samples.values() if _kind(site, self.estimate) == "observed"]
        self.mixture = None
        if not latents and len(observed) == 1 and (own := _component(observed[0])) is not None:
            self.mixture, latents = own.name, {own.name: own}

        def densities(params: Any, free: Any) -> list[Any]:
            model = self.with_values(lambda site: self.value_at(site, params, free))
            trace = handlers.trace(model).get_trace(**self.arguments)
            return [jnp.asarray(self._density(trace[name], free)) for name in samples]

        with quietly():
            self.graph = Graph(densities, self.start, {name: own.like for name, own in latents.items()})
        self.nodes = dict(zip(sorted(latents), self.graph.data, strict=True))
        self._on_arrays = on_arrays(self.graph)
        terms = list(map(self._term, samples.values(), self.graph.outputs))
        self.terms, needed = list[Term](), set[str]()
        for term in reversed(terms):
            if term.kind != "latent" or term.name in needed:
                self.terms.insert(0, term)
                needed |= self.latents_in(term.node)
        self.latents = {name: own for name, own in latents.items() if name in needed}

    def _term(self, site: Site, node: Node) -> Term:
        name, kind = site["name"], _kind(site, self.estimate)
        if kind == "prior" and node.on_data:
            latent = min(self.latents_in(node))
            raise ModelError(
                f"Site {name!r} is in estimate, but its prior depends on {latent!r}, which is not."
            )
        penalty = kind == "factor" and not (node.on_data or node in self._on_arrays)
        return Term(name, node, _plates(site, len(node.shape)), "prior" if penalty else kind)

    def latents_in(self, node: Node) -> set[str]:
        """The names of those that it depends on."""
        seen, pending = set(), [node]
        while pending:
            if (node := pending.pop()).on_data and node not in seen:
                seen.add(node)
                pending.extend(node.inputs)
        return {name for name, own in self.nodes.items() if own in seen}

    def _density(self, site: Site, free: Any) -> Any:
        name, fn, value = site["name"], site["fn"], site["value"]
        if name == self.mixture:
            each = _unexpanded(fn).component_log_probs(value)
            return jnp.where(np.arange(each.shape[-1]) == free[name][:, None], each, 0).sum(-1)
        if name not in free:
            return log_density_of(site)
        if fn.support.is_discrete:
            return unmasked(fn).log_prob(value)
        with numpyro.validation_enabled(
            False
        ):  # the value lies in the support, and a test would hide a quadratic
            density = unmasked(fn).log_prob(value)
        if supports.is_real(fn.support):
            return density
        jacobian = supports.bijection(name, fn.support).log_abs_det_jacobian(free[name], value)
        return density + jacobian


def log_density_of(site: Site) -> Any:
    density = site["fn"].log_prob(site["value"])
    return density if site["scale"] is None else site["scale"] * density


def unmasked(fn: Any) -> Any:
    """A latent keeps its density under a mask. With none, its integral would be infinite, or a count of its values."""
    if isinstance(inner := _unexpanded(fn), dist.MaskedDistribution):
        return unmasked(inner.base_dist).expand(fn.batch_shape)
    return fn


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Without NumPyro's warning of a value outside its support, which emjax's own error names."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Out-of-support values")
        yield


def _unexpanded(fn: Any) -> Any:
    return _unexpanded(fn.base_dist) if isinstance(fn, dist.ExpandedDistribution) else fn


def _shape(site: Site) -> tuple[int, ...]:
    return tuple(site["fn"].shape(site["kwargs"].get("sample_shape", ())))


def _plates(site: Site, batch_axes: int) -> dict[str, int]:
    frames = (frame for frame in site["cond_indep_stack"] if batch_axes + frame.dim >= 0)
    return {frame.name: batch_axes + frame.dim for frame in frames}


def _kind(site: Site, estimate: tuple[str, ...]) -> str:
    if not site["is_observed"]:
        return "prior" if site["name"] in estimate else "latent"
    fn = site["fn"]
    while isinstance(fn, dist.ExpandedDistribution | dist.MaskedDistribution):
        fn = fn.base_dist
    return "factor" if isinstance(fn, dist.Unit) else "observed"


def _placeholder(site: Site) -> Any:
    """Some value in an unobserved site's support."""
    support, shape = site["fn"].support, _shape(site)
    if support.is_discrete:
        return support.feasible_like(np.zeros(shape, int)).astype(int)
    transform = supports.bijection(site["name"], support)
    return transform(jnp.zeros(transform.inverse_shape(shape)))


def _latent(site: Site) -> Latent:
    name, support, shape = site["name"], site["fn"].support, _shape(site)
    plates = _plates(site, len(shape) - site["fn"].event_dim)
    if support.is_discrete:
        return Latent(name, name, shape, supports.values_of(support) or range(0), plates)
    key = name if supports.is_real(support) else f"{name}_free"
    return Latent(name, key, tuple(supports.bijection(name, support).inverse_shape(shape)), None, plates)


def _component(site: Site) -> Latent | None:
    """The component of an observed mixture, if each entry is a unit. As a latent it gives EM its usual E-step."""
    fn = _unexpanded(site["fn"])
    if not isinstance(fn, dist.MixtureSameFamily | dist.MixtureGeneral) or site["scale"] is not None:
        return None
    batch = np.shape(site["value"])[: np.ndim(site["value"]) - fn.event_dim]
    if len(batch) != 1 or np.broadcast_shapes(batch, site["fn"].batch_shape) != batch:
        return None
    return Latent(site["name"], site["name"], batch, range(fn.mixture_size), _plates(site, 1))


def _check_sites(sites: dict[str, Site], met: set[str], estimate: tuple[str, ...]) -> None:
    """`met` holds the sites whose values can be set from outside the program."""
    if hidden := [name for name, site in sites.items() if site["type"] == "param" and name not in met]:
        raise ModelError(
            f"Site {hidden[0]!r} is a param inside scan or cond, where it would never move from its start. Declare it "
            "outside, and use its value inside."
        )
    unobserved = [
        name for name, site in sites.items() if site["type"] == "sample" and not site["is_observed"]
    ]
    if unknown := [name for name in estimate if name not in met]:
        raise ModelError(
            f"estimate names {unknown[0]!r}, but the program's unobserved sites are {unobserved}."
        )
    if not any(site["type"] == "sample" and site["is_observed"] for site in sites.values()):
        raise InputError(f"No site is observed, of {unobserved}. Pass the outcome in the data.")
    for name, site in sites.items():
        if site["type"] == "sample" and _kind(site, estimate) == "observed":
            _check_fills_plates(site)
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ModelError(
                f"Plate {name!r} has a subsample_size, and emjax needs every unit. Remove it. For minibatches, fit "
                "with method=emjax.methods.Online(batch_size)."
            )


def _check_fills_plates(site: Site) -> None:
    """NumPyro would count one observation again for each entry of the plate."""
    shape = np.shape(site["value"])[: np.ndim(site["value"]) - site["fn"].event_dim]
    for frame in site["cond_indep_stack"]:
        if len(shape) >= -frame.dim and shape[frame.dim] == 1 < frame.size:
            raise InputError(
                f"Site {site['name']!r} is observed with the shape {shape}, but its plate {frame.name!r} has "
                f"{frame.size} entries on axis {frame.dim}. Take the plate's size from the data."
            )
