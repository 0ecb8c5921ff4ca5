"""What the library raises and warns."""


class InputError(ValueError):
    """The data, the weights, the parameters or an argument cannot be used."""


class ModelError(ValueError):
    """The model's own functions or constraints are wrong, or lack what was asked of them."""


class FitWarning(UserWarning):
    """A fit returned, but its answer should not be taken at face value."""
