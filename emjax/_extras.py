"""Optional dependencies, which are imported when a feature first needs them."""

import importlib
from typing import Any


def from_extra(module: str, extra: str, feature: str) -> Any:
    """The module; or an error that names the extra which installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module.partition('.')[0]}, which is in emjax's extra `{extra}`. In a clone of emjax: "
            f'pip install ".[{extra}]"'
        ) from error
