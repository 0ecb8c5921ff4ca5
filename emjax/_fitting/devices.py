"""Starts on several devices, and loops that several processes must run in step."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec

from emjax._fitting.loop import Plan
from emjax._passes.problem import Problem


def over_devices(fn: Callable[..., Any]) -> Callable[..., Any]:
    """For `fn(problem, plan, lanes, ...)`: each of the plan's devices takes some lanes, and all get the result."""

    def run(problem: Problem, plan: Plan, lanes: Any, *others: Any) -> Any:
        count = len(jax.tree.leaves(lanes)[0])
        if plan.place is None or count == 1:
            return fn(problem, plan, lanes, *others)
        (mesh, axes), share = plan.place, math.ceil(count / plan.place.devices)

        def local(own: Problem, plan: Plan, lanes: Any, *others: Any) -> Any:
            rows = jnp.minimum(lax.axis_index(axes) * share + jnp.arange(share), count - 1)
            result = fn(own, plan, jax.tree.map(lambda leaf: leaf[rows], lanes), *others)
            return jax.tree.map(lambda leaf: lax.all_gather(leaf, axes, tiled=True)[:count], result)

        whole = PartitionSpec()
        mapped = jax.shard_map(local, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
        return mapped(dataclasses.replace(problem, lanes=min(problem.lanes, share)), plan, lanes, *others)

    return run


def in_many_processes(tree: Any) -> bool:
    """Whether some array or mesh has a part in another process."""
    return any(
        not getattr(leaf, "is_fully_addressable", True) or getattr(leaf, "is_multi_process", False)
        for leaf in jax.tree.leaves(tree)
    )


def elapsed(began: float, state: Any) -> float:
    """The seconds since `began`. Processes that share `state` must size blocks alike, so they see no clock."""
    return math.inf if in_many_processes(state) else time.perf_counter() - began
