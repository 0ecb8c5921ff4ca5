"""What a user's own method may rely on. `objective.py` and `surrogate.py` implement it, and offer emjax's own more."""

import abc

from jax import Array

from emjax.constraints._coordinates import Coordinates


class Surrogate(abc.ABC):
    """Q(· | x) in free coordinates, prior included, with the E-step's points held fixed.

    On the generic path each call is a pass over the data. With sufficient statistics, none is.
    """

    @abc.abstractmethod
    def value(self, x: Array) -> Array:
        """Q at x."""

    @abc.abstractmethod
    def gradient(self, x: Array) -> Array:
        """d10Q at x. Where the E-step was taken, it is the score."""

    @abc.abstractmethod
    def hessian(self, x: Array) -> Array:
        """d20Q at x, as a dense matrix."""

    @abc.abstractmethod
    def newton_step(self, x: Array) -> Array:
        """-d20Q⁻¹ d10Q at x, with -d20Q shifted if it is not positive definite, so that it leads uphill."""

    @abc.abstractmethod
    def maximize(self) -> Array:
        """The M-step: the model's `m_step` if it has one, and otherwise Newton's method to convergence."""


class Objective(abc.ABC):
    """A model and its data, as functions of the vector x of free coordinates. The prior is included.

    `fit` and `step` pass one to a method. What the fit already knows at the method's own x costs no
    further pass over the data.
    """

    @property
    @abc.abstractmethod
    def coordinates(self) -> Coordinates:
        """The map between x and the parameters."""

    @property
    @abc.abstractmethod
    def n_obs(self) -> Array:
        """The sample size."""

    @abc.abstractmethod
    def value(self, x: Array) -> Array:
        """The log-likelihood plus the log prior. NaN if the model has no likelihood; `gain` still works."""

    @abc.abstractmethod
    def score(self, x: Array) -> Array:
        """The gradient of `value`, by Fisher's identity."""

    @abc.abstractmethod
    def gain(self, x: Array, y: Array) -> Array:
        """`value(y) - value(x)`, reliable in sign: where that is unknown or lost in rounding, from the score."""

    @abc.abstractmethod
    def e_step(self, x: Array) -> Surrogate:
        """Q(· | x)."""

    @abc.abstractmethod
    def information(self, x: Array, kind: str = "observed") -> Array:
        """A dense information matrix. The kinds are those of `emjax.information`."""
