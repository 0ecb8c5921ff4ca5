"""A fit outside any transform: values can be read, so bad input raises, and only what runs is compiled."""

import functools
import itertools

import jax
import numpy as np
from jax import Array

from emjax._api.auditor import Auditor
from emjax._api.evaluate import check_louis
from emjax._api.precision import swamping_origin, with_its_rounding
from emjax._api.quadrature_error import Verdict, begin_judging, judge
from emjax._arrays.host import host, on_host
from emjax._convergence.status import Status
from emjax._fitting.checkpoint import Checkpoint, Record
from emjax._fitting.driver import Supervision, begin_compiling_passes, run_plain
from emjax._fitting.fallback import with_fall_back
from emjax._fitting.loop import Plan
from emjax._fitting.records import Starts
from emjax._fitting.route import routed_for
from emjax._limits import FEW_PARAMETERS
from emjax._passes.kept_features import with_kept_features
from emjax._passes.problem import Problem
from emjax._reports.assemble import assemble
from emjax._reports.notes import troubles
from emjax._reports.progress import reporting
from emjax._reports.result import Fit
from emjax._warnings import warn

#: Each refit has a posterior that is accurate where the last one ended. If more are needed, the estimates are running
#: to where no rule is.
_MOST_REFITS = 4
#: With so many numbers in a pass, a fit of many parameters takes seconds anyway. Its programs are then compiled as for
#: so many times their usual runs.
_LARGE, _EAGERNESS = 2**19, 16


def fit_plain(
    problem: Problem,
    plan: Plan,
    starts: Starts,
    key: Array,
    kind: str | None,
    progress: bool | None,
    record: Record | None,
    deadline: float,
) -> Fit:
    with on_host():
        if problem.numbers >= _LARGE and problem.coordinates.size > FEW_PARAMETERS:
            host().eagerness = _EAGERNESS
        chosen = with_kept_features(routed_for(problem, plan, len(starts.x)))
        begin_compiling_passes(chosen, plan, starts)
        auditor = Auditor(problem, starts, key)
        begin_judging(problem, starts.x[0])
        checkpoint = None if record is None else Checkpoint(record, problem, plan, starts, key)
        starts = starts if checkpoint is None else checkpoint.starts

        with reporting(progress) as report:
            watchers = (auditor.during,) if report is None else (auditor.during, report)
            run = functools.partial(run_plain, supervision=Supervision(watchers, checkpoint, deadline))
            ended, last = with_fall_back(chosen, plan, starts, run, auditor.after)
            for refits in itertools.count():
                fit, point = assemble(chosen, plan, ended, key, kind=kind)
                verdict = judge(problem, point, fit)
                if verdict.better is None or refits == _MOST_REFITS:
                    break
                chosen = routed_for(problem := verdict.better, plan, len(starts.x))
                ended = with_fall_back(
                    chosen, plan, ended.resumed(starts, plan, np.True_), run, lambda _: last
                )[0]
        fit = with_its_rounding(problem, last, fit)
        if fit.inference is not None:
            check_louis(problem, kind, fit.inference.free_information)
        notes = troubles(fit)
        if plan.fixed and ended.status.max() == Status.MAX_ITER and not fit.details.unmixed:
            # It did as it was asked.
            notes = notes[int(fit.status == Status.MAX_ITER and not ended.out_of_time.any()) :]
        if fault := swamping_origin(problem, fit):
            verdict, notes = Verdict(fault=fault), []
        fit, faults = verdict.applied(fit)
    for note in notes + faults:
        warn(note)
    return jax.device_put(jax.tree.map(np.array, fit))
