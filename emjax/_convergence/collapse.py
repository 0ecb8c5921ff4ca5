"""Recognise an unbounded likelihood: some spread shrinks without end, and the likelihood keeps rising.

At a boundary, the slope along a logarithm dies away. In a collapse it stays near the number of units
involved, until the spread is no more than the rounding error of the location.
"""

import math

import numpy as np

from emjax._arrays.control import unless_host_can_skip
from emjax._arrays.host import Array, xp
from emjax._arrays.precision import epsilon, float_type
from emjax._convergence.point import Point


def collapsing(
    point: Point,
    start: Array,
    attempt: Array,
    following: Array,
    stopped: Array,
    logs: np.ndarray,
    count: Array,
) -> Array:
    """Which coordinates are collapsing. Less proof is asked of a fit that has `stopped` short.

    `attempt` is the last point tried, and `following` the next. `logs` marks the logarithmic coordinates.
    """
    digits = -math.log(epsilon())
    slope = 0.1 * xp.minimum(1, count / 10)
    fall = start - point.x

    def suspected() -> Array:
        suspects = (fall > 2 * digits) & (point.score < -slope)
        suspects = suspects | stopped & (fall > digits / 4) & (xp.abs(point.score) > slope)
        suspects = suspects | stopped & (start - attempt > digits / 4) & (point.score < -slope)
        if point.local is None:
            return suspects & logs

        # A covariance that is singular to within rounding lets the fit crawl for ever, far from any maximum.
        distance, rise = point.local.proximity.distance, xp.abs(point.score @ (following - point.x))
        crawling = point.second_order & (distance > 1) & (rise > 0) & (rise < 1e-6 * distance**2)
        suspects = suspects | crawling & (fall > 0.4 * digits) & (point.score < -slope)

        # The change in log-likelihood, doubled, that the last bit of each location makes.
        sharpness = xp.where(point.second_order, xp.abs(point.local.proximity.sharpness), 0)
        resolution = xp.where(logs, 0, sharpness * (epsilon() * point.x) ** 2)
        suspects = suspects | (fall > digits / 4) & (sharpness > slope) & (
            xp.max(resolution) > 0.03 * sharpness
        )
        suspects = suspects & logs
        # A spread that the user left unconstrained shows only in the location that it pins down.
        pinned = (resolution > 100 * count) | (sharpness > float(np.finfo(float_type()).max) ** 0.8)
        return xp.where(suspects.any(), suspects, stopped & pinned & (fall != 0).any())

    # Each sign above needs a fit that has stopped, second derivatives, or a logarithm that is pressed far down.
    possible = stopped | point.second_order | xp.any((fall > 2 * digits) & (point.score < -slope) & logs)
    return unless_host_can_skip(
        possible & (stopped | xp.any((fall > digits / 4) & logs)), suspected, np.zeros(len(logs), bool)
    )
