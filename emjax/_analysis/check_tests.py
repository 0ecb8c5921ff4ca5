"""The tests of `check`: each turns a probe's numbers into problems, in words."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from emjax._analysis.simulate import Source, drawn
from emjax._api.fit import fit
from emjax._arrays.precision import by_precision
from emjax._checking import measurements, sampler_tests
from emjax._data.trees import flat
from emjax._errors import ModelError
from emjax._fitting.starts import drawn_around
from emjax._model import Model
from emjax._passes.oakes import difference_steps
from emjax._passes.problem import Problem
from emjax._passes.units import Units
from emjax._reports.notes import flagged, listed
from emjax._runtime.compiled import compiled
from emjax._warnings import collected

MOST_PARAMETERS = 1000
_SIMULATED_STEPS = 8192

Test = Callable[[], Iterator[str]]


class _Place(NamedTuple):
    x: Any
    score: np.ndarray
    complete: np.ndarray
    missing: np.ndarray
    noise: np.ndarray

    @property
    def scale(self) -> np.ndarray:
        """The root of each coordinate's information; one where it has none."""
        size = np.maximum(np.abs(np.diagonal(self.complete)), np.abs(np.diagonal(self.missing)))
        return np.sqrt(np.where(size > 0, size, 1))


class Examination:
    """A fault may hide at special parameters, such as a maximum or equal components, so others are tried too."""

    def __init__(self, model: Model, problem: Problem, x: Array, key: Array) -> None:
        self.model, self.posed, self.problem, self.key = (
            model,
            problem,
            measurements.without_prior(problem),
            key,
        )
        self.x, self.names = np.asarray(x), np.array(problem.coordinates.names)
        self.nearby = self.x + 0.2 * (np.asarray(compiled(drawn_around)(problem, x, key, count=2)) - self.x)

    def tests(self, *, dense: bool) -> Iterator[tuple[str, Test]]:
        model, problem = self.model, self.problem
        if model.m_step is not None:
            yield "m_step", self.m_step
        if problem.sequential and problem.classes:
            yield "the chain's probabilities", self.chain
        if not dense:
            return
        if model.posterior.by_user:
            yield "the E-step", self.e_step
        if problem.sampled:
            yield "the draws", self.draws
        if model.log_marginal is not None:
            yield "log_marginal", self.marginal
        if (
            model.simulate is not None and not model.posterior.bound
        ):  # only a likelihood's score has mean zero
            yield "simulate", self.simulate
        yield "identification", self.identification

    @functools.cached_property
    def places(self) -> list[_Place]:
        """The given point first. Others are dropped if they are outside the model's domain."""
        found = [
            _Place(x, *jax.device_get(measurements.derivatives_of_q(self.problem, x, self.key)))
            for x in (self.x, *self.nearby)
        ]
        if (bad := ~np.isfinite(found[0].complete + found[0].missing)).any():
            raise ModelError(
                _not_finite("second derivative", self.names[np.diagonal(bad) | ~np.diagonal(bad).any()])
            )
        return [place for place in found if all(np.isfinite(part).all() for part in place)]

    def raise_if_gradient_not_finite(self) -> None:
        if (bad := ~np.isfinite(measurements.score_of(self.posed, self.x, self.key))).any():
            raise ModelError(_not_finite("gradient", self.names[np.asarray(bad)]))  # no other test could run

    def e_step(self) -> Iterator[str]:
        limit, remedy = (
            by_precision(2e-3, 5e-2),
            (
                "so the E-step is not the posterior that log_joint implies. Derive it again, and look for a missing "
                "variance: E[z²] is not E[z]²."
            ),
        )
        for place in self.places:
            cross = place.missing / place.scale / place.scale[:, None]
            lopsided, (values, vectors) = np.abs(cross - cross.T), np.linalg.eigh((cross + cross.T) / 2)
            if lopsided.max() > limit:
                pair = " and ".join(self.names[list(np.unravel_index(lopsided.argmax(), cross.shape))])
                yield f"d11Q is not symmetric, by {lopsided.max():.2g} between {pair}, {remedy}"
                return
            if values[0] < -limit:
                yield f"d11Q is not positive semidefinite, most along {self._worst(vectors[:, 0])}, {remedy}"
                return

    def draws(self) -> Iterator[str]:
        place, some = self.places[0], measurements.on_typical_units(self.problem, 64)
        total, wrong = (
            float(self.problem.units.total()),
            "The sampler's draws are not from the posterior of log_joint",
        )
        flows, bends = jax.device_get(sampler_tests.balance(some, self.x, self.key))
        if np.all(place.noise <= 1e-20 * place.scale**2):
            yield "The sampler's draws do not vary. Draw with the key that it is given, not with a fixed one."
            return
        if bends and (np.mean(_t(flows) ** 2, 0).max() > 3 or np.abs(_t(flows.mean(1))).max() > 8):
            yield (
                f"{wrong}: their density in z is not proportional to exp(log_joint). Check the sampler's location, "
                "scale and shape; or, if log_joint leaves out terms in z alone, put them in."
            )
            return
        for signs in np.random.default_rng(0).choice([-1, 1], (3, len(self.x))):
            move = 0.1 * signs * np.sqrt(total / len(self.x)) / place.scale
            move = np.where(self.problem.coordinates.logarithmic(), np.clip(move, -0.1, 0.1), move)
            gaps = np.asarray(sampler_tests.tilt(some, self.x, move.astype(self.x.dtype), self.key))
            share = gaps.mean(0) * total / 64 / place.scale / np.linalg.norm(move * place.scale)
            if (bad := (np.abs(_t(gaps)) > 8) & (np.abs(share) > 0.02)).any():
                where = self._worst(share * bad)
                yield f"{wrong}: they do not follow the parameters as it does, most in {where}. Derive it again."
                return

    def marginal(self) -> Iterator[str]:
        problem, logarithmic = self.problem, self.problem.coordinates.logarithmic()
        for place in self.places:
            steps = difference_steps(place.x, place.scale**2, problem.n_obs, logarithmic)
            narrow, wide = jax.device_get(measurements.slopes_of_marginal(problem, place.x, steps))
            allowed = by_precision(1e-4, 2e-2) * (place.scale * np.sqrt(problem.n_obs) + np.abs(narrow))
            allowed = allowed + 2 * np.abs(narrow - wide) + 6 * np.sqrt(place.noise)
            if (bad := np.abs(narrow - place.score) > allowed).any():
                yield (
                    f"The score disagrees with the slope of log_marginal, in {listed(self.names[bad])}. Either the "
                    "E-step or log_marginal is wrong, or log_joint leaves out a term that depends on the parameters."
                )
                return

    def m_step(self) -> Iterator[str]:
        for x in (self.x, *self.nearby):
            closed, best, (before, own, most) = jax.device_get(
                measurements.both_m_steps(self.posed, x, self.key)
            )
            allowed = by_precision(1e-6, 1e-2) * (1 + most - before) + by_precision(1e-11, 1e-5) * abs(most)
            if np.isfinite(most) and not own >= most - allowed:
                moved = self._worst(
                    np.nan_to_num((closed - best) / (np.abs(best - x) + np.abs(closed - x) + 1e-9), nan=2)
                )
                how = (
                    f"falls short by {most - own:.3g}"
                    if np.isfinite(own)
                    else "is not finite, or breaks a constraint"
                )
                yield (
                    f"m_step does not maximise Q: it {how}, most in {moved}. Check it and statistics, with any prior "
                    "and constraints; or drop it, and the M-step is derived."
                )
                return

    def chain(self) -> Iterator[str]:
        gaps = np.nanmax([measurements.chain_totals(self.problem, x) for x in (self.x, *self.nearby)], axis=0)
        for gap, what in zip(
            gaps, ("exp(log_initial) does", "A row of exp(log_transition) does"), strict=True
        ):
            if gap > 1e-3:
                yield (
                    f"{what} not sum to one. Return logarithms, with transitions from a row to a column, and give "
                    "probabilities the constraint Simplex()."
                )

    def simulate(self) -> Iterator[str]:
        """The score has mean zero on data from the model."""
        assert self.model.simulate is not None
        independent = self.model.posterior.independent
        count = max(1, _SIMULATED_STEPS // self.problem.steps) if independent else 1
        some = measurements.on_typical_units(self.problem, count)
        params = self.problem.coordinates.from_free(self.x)
        data = drawn(Source(self.model.simulate, params, some.units.data), self.key)
        some = dataclasses.replace(some, units=Units.of(data, None))
        if independent:
            _, total, products = jax.device_get(measurements.unit_moments(some, self.x, self.key))
        else:  # the score's variance is the information, which is at most that of the complete data
            total, products, _, _ = jax.device_get(measurements.derivatives_of_q(some, self.x, self.key))
        # A rare event may never be drawn, and then the spread of the scores says too little.
        spread = (
            np.abs(np.diagonal(products))
            + self.places[0].scale ** 2 * 0.01 * float(some.n_obs / self.problem.n_obs)
            + 1e-30
        )
        logs = self.problem.coordinates.logarithmic()
        if (bad := ~(np.abs(total) <= 6 * np.sqrt(spread) + 10 * logs)).any():
            yield (
                f"On data from simulate, the score does not have mean zero, in {listed(self.names[bad])}. Either "
                "simulate or the E-step is wrong, or log_joint lacks a normalising term."
            )

    def identification(self) -> Iterator[str]:
        unused = np.all([(p.score == 0) & (p.complete == 0).all(0) for p in self.places], axis=0)
        if unused.any() and self.model.log_prior is None:
            yield (
                f"Unused: {listed(self.names[unused])}. On this data log_joint does not depend on them, or has no "
                "derivative in them. Remove them, hold them with Fixed, or check the keys that it reads."
            )
        if self.problem.sampled or unused.all():
            return
        place, used = self.places[-1], np.ix_(~unused, ~unused)
        if self.model.posterior.independent:
            count, _, products = jax.device_get(measurements.unit_moments(self.problem, place.x, self.key))
        else:  # with one unit, only the fit below can tell
            count, products = 1, np.zeros_like(place.complete)
        size = np.sqrt(np.maximum(np.diagonal(products), 1e-10 * place.scale**2))
        values, vectors = np.linalg.eigh(np.nan_to_num(products / size / size[:, None])[used])
        if values[0] > by_precision(1e-9, 1e-5):
            return
        # No unit's score leads along some direction. With few distinct units that proves nothing, so fit.
        with collected():
            data, weights = self.problem.units[:2]
            model = dataclasses.replace(self.model, prepare=None, check_data=None)
            found = fit(
                model,
                data,
                self.problem.coordinates.from_free(place.x),
                weights=weights,
                inference="observed",
            )
        assert found.inference is not None
        loose = flat(found.inference.unidentified)
        entries = (
            flagged(found.inference.unidentified)
            if loose[self.problem.coordinates.entries()][~unused].any()
            else ""
        )
        if not found.converged and count > 2 * len(self.x) and self.model.log_prior is None:
            entries = listed(self.names[~unused][np.abs(vectors[:, 0]) > 0.05])
        if entries:
            yield (
                f"Not identified: {entries}. Other values fit the data as well. Hold some with Fixed, add a prior, or "
                "use a smaller model."
            )

    def _worst(self, sizes: np.ndarray) -> str:
        return listed(self.names[np.abs(sizes) >= 0.5 * np.abs(sizes).max()])


def _t(replicates: np.ndarray) -> Any:
    """Student's statistic for a mean of zero, over the first axis. Zero where nothing varies."""
    error = replicates.std(0, ddof=1) / np.sqrt(len(replicates))
    return np.nan_to_num(replicates.mean(0) / np.where(error > 0, error, np.inf))


def _not_finite(what: str, names: np.ndarray) -> str:
    return (
        f"The {what} is NaN or infinite, in {listed(names)}. A jnp.where hides a NaN value but not its gradient: "
        "mask the function's input as well as its result. Roots and norms have no derivative at zero."
    )
