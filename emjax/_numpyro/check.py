"""Hold emjax's reading of a program to NumPyro's own `log_density`, on the user's data.

Both are evaluated at one point, near the start and with random latents. Whatever has been lost or counted twice in
dividing the program among the units then shows as a difference.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.util import log_density

from emjax._arrays.precision import float_type
from emjax._errors import InputError, ModelError
from emjax._numpyro import supports
from emjax._numpyro.program import Program, log_density_of, quietly, unmasked

#: The parameters are moved so far from the start, in free coordinates, that a slope of zero hides nothing.
_AWAY = 0.05
#: The values that are tried for a count with no upper bound.
_SOME_COUNTS = range(1000)
#: Two sums of the same terms differ by rounding, which is below this power of epsilon, relative to the terms.
_ROUNDING = 0.6

#: Of the parameters and all the latents' free coordinates: a vector of terms, whose sum is the log-joint.
Terms = Callable[[Any, dict[str, np.ndarray]], np.ndarray]


def check_density(program: Program, ours: Terms, log_prior: Callable[[Any], Any] | None) -> None:
    random = np.random.default_rng(0)
    params = _near_start(program, random)
    for extreme in (None, -1, 0):  # the data may rule out a random value of a discrete latent
        free = _random_latents(program, random, extreme)
        theirs, trace = _reference(program, params, free)
        terms = np.append(
            _summed_out(program, ours, params, free), 0 if log_prior is None else log_prior(params)
        )
        if np.isfinite(total := float(np.sum(terms))):
            break
    _check_supports(program, trace, theirs)
    _check_masks(program, params, free, trace, theirs, random)
    expected = theirs + _adjustment(program, trace, free)
    # If neither is finite, the fit's own audit names the row. NumPyro takes a chance of zero as the least float.
    if total == -np.inf and theirs <= np.log(np.finfo(float_type()).tiny):
        return
    if (np.isfinite(total) or np.isfinite(expected)) and not _agree(
        program, total, expected, np.abs(terms).sum()
    ):
        sites = [term.name for term in program.terms]
        raise ModelError(
            f"emjax reads the log density of the sites {sites} as {total:.12g}, where NumPyro gives {expected:.12g}. "
            "The program must compute the same each time that it runs. If it does, write it as an emjax.Model."
        )


def _summed_out(program: Program, ours: Terms, params: Any, free: dict[str, np.ndarray]) -> np.ndarray:
    """Our terms. NumPyro sums over the components of an observed mixture, so that is done here too."""
    if (name := program.mixture) is None:
        return ours(params, free)
    components = program.latents[name].values or ()
    return np.logaddexp.reduce([ours(params, {name: np.full_like(free[name], k)}) for k in components])


def _agree(program: Program, one: float, other: float, size: float) -> bool:
    types = {
        node.dtype for _, nodes in program.graph.steps() for node in (*nodes, *nodes[0].inputs) if node.real
    }
    rounding = max(float(jnp.finfo(dtype).eps) for dtype in (float_type(), *types)) ** _ROUNDING
    return bool(np.isfinite(one - other) and abs(one - other) <= rounding * (1 + size))


def _near_start(program: Program, random: np.random.Generator) -> dict[str, Any]:
    def moved(name: str, leaf: np.ndarray) -> np.ndarray:
        transform = supports.bijection(name, program.support(program.sites[name]))
        free = np.asarray(transform.inv(leaf))
        found = np.asarray(transform(free + _AWAY * random.uniform(0.5, 1, free.shape)), leaf.dtype)
        return found if np.isfinite(found).all() else leaf

    return {
        name: jax.tree.map(lambda leaf, n=name: moved(n, leaf), own) for name, own in program.start.items()
    }


def _random_latents(
    program: Program, random: np.random.Generator, extreme: int | None = None
) -> dict[str, np.ndarray]:
    """With an `extreme` of 0 or -1, the discrete ones have their first or their last value instead."""
    found = {}
    for name, latent in program.latents.items():
        if latent.values is None:
            values = random.uniform(-1, 1, latent.shape)
        else:
            each = latent.values or _SOME_COUNTS
            values = random.choice(each if extreme is None else [each[extreme]], latent.shape)
            support = (
                None if name == program.mixture else supports.of_entries(program.sites[name]["fn"].support)
            )
            values = np.clip(
                values, getattr(support, "lower_bound", 0), getattr(support, "upper_bound", None)
            )
        found[name] = np.asarray(values, latent.like.dtype)
    return found


def _reference(program: Program, params: Any, free: Any) -> tuple[float, dict[str, Any]]:
    model = program.with_values(lambda site: program.value_at(site, params, free))
    try:
        with quietly():
            value, trace = log_density(model, (), program.arguments, {})
    except ValueError as error:
        raise ModelError(
            f"The program fails just beside its start: {error} Does each of {list(params)} have its constraint?"
        ) from error
    return float(value), trace


def _adjustment(program: Program, trace: dict[str, Any], free: Any) -> float:
    """What emjax's density should have beyond NumPyro's: Jacobians and masked latents, less the sites that it drops."""
    total = 0.0
    for name, site in trace.items():
        if site["type"] != "sample" or site["is_observed"] or name in program.start:
            continue
        fn, value = site["fn"], site["value"]
        if name not in free:
            total -= np.sum(log_density_of(site))
        elif (whole := unmasked(fn)) is not fn:
            total += np.sum(whole.log_prob(value)) - np.sum(fn.log_prob(value))
        if name in free and not (fn.support.is_discrete or supports.is_real(fn.support)):
            total += np.sum(supports.bijection(name, fn.support).log_abs_det_jacobian(free[name], value))
    return float(total)


def _check_supports(program: Program, trace: dict[str, Any], total: float) -> None:
    for name in program.start:
        if not supports.same_bounds(program.support(program.sites[name]), program.support(trace[name])):
            raise ModelError(
                f"The bounds of site {name!r} depend on other sites, and a parameter needs fixed ones. Estimate its "
                "position between them instead."
            )
    for name, latent in program.latents.items():
        if (
            latent.values
            and name != program.mixture
            and supports.values_of(trace[name]["fn"].support) != latent.values
        ):
            raise ModelError(f"The values of site {name!r} depend on other sites. Write it as a Categorical.")
    for term in () if np.isfinite(total) else program.terms:
        site = trace[term.name]
        if term.kind == "observed" and supports.same_bounds(
            site["fn"].support, program.sites[term.name]["fn"].support
        ):
            with quietly():
                bad = ~np.asarray(site["fn"].support(site["value"])) & ~np.isfinite(log_density_of(site))
            if bad.any():
                raise InputError(
                    f"Site {term.name!r} is observed outside its support, {site['fn'].support}, at the entry "
                    f"{np.argwhere(bad)[0].tolist()}. Correct it; or, if it is missing, mask it."
                )


def _check_masks(
    program: Program, params: Any, free: Any, trace: dict[str, Any], total: float, random: np.random.Generator
) -> None:
    """A masked entry of a latent may keep its density only if nothing reads it."""
    for name in free:
        fn = trace[name]["fn"]
        if name == program.mixture or unmasked(fn) is fn or not np.isfinite(total):
            continue
        value = trace[name]["value"]
        masked = np.asarray(fn.log_prob(value) != unmasked(fn).log_prob(value))
        masked = masked.reshape(masked.shape + (1,) * (free[name].ndim - masked.ndim))
        other = np.where(masked, _random_latents(program, random)[name], free[name])
        if not _agree(program, _reference(program, params, free | {name: other})[0], total, abs(total)):
            raise ModelError(
                f"Site {name!r} is unobserved and masked, so it has no density where other sites still read it. Take "
                "it out of the mask, and give it the distribution that it has."
            )
