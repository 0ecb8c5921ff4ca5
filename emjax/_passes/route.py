"""The choices by which one fit differs from another in its work, though not in its answer."""

import enum
from dataclasses import dataclass, replace


class Passes(enum.Enum):
    """How a pass sums over the data. Each but the last is a shortcut for some models."""

    STATISTICS = "sufficient statistics"
    LOOKUPS = "look-ups in tables"
    MOMENTS = "pooled moments"
    CLASSES = "one evaluation a class"
    BELIEFS = "each unit's posterior"


@dataclass(frozen=True)
class Route:
    """`_fitting/route.py` chooses it. The defaults are the plain route, which suits any model."""

    passes: Passes = Passes.BELIEFS
    derived: bool = False  # the M-step is derived from the form of the log-joint
    totals: bool = False  # each pass also sums the model's own `statistics`
    information: bool | None = None  # it is taken at every point, at none, or (None) where it is asked for
    small: bool = False  # the pass with the information serves every point, which saves compiling another
    hosted: bool = False  # the loop runs in NumPy

    @property
    def has_shortcut(self) -> bool:
        """Whether a start that fails on it should be tried again on the plain route."""
        return self.passes is Passes.STATISTICS or self.derived

    def plain(self) -> "Route":
        """Without the shortcuts."""
        return replace(self, passes=Passes.BELIEFS, derived=False)

    def describe(self) -> str:
        """For the summary. It is the same in a plain call and under a transform."""
        when = {True: "at every point", False: "nowhere", None: "where needed"}[self.information]
        return f"passes by {self.passes.value}; {'a derived M-step; ' * self.derived}the information {when}"
