"""What every plot does first: get its axes, and read its fits."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from emjax._api.inputs import adapted, check_model
from emjax._data.columns import ColumnOrder
from emjax._data.read import read_params
from emjax._errors import InputError
from emjax._extras import from_extra
from emjax._model import Model
from emjax._reports.result import Fit

GREY = "0.55"
#: For a label that comes from the user: dollar signs are not mathematics, and nothing goes to LaTeX.
AS_TEXT = {"parse_math": False, "usetex": False}
#: Matplotlib leaves a label that begins with an underscore out of the legend, so `legend_label` hides it.
_INVISIBLE = "\N{ZERO WIDTH SPACE}"


def axes(ax: Any, *, rows: int | None = None) -> Any:
    """`ax`, or the axes of a new figure that is tall enough for this many labelled rows."""
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise InputError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
        return ax
    plt = from_extra("matplotlib.pyplot", "plot", "emjax.plot")
    height = 3.6 if rows is None else min(1.1 + 0.28 * rows, 40)
    ax = plt.subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label_rows(ax: Any, labels: Sequence[str]) -> None:
    """Name the rows 0, 1, ..., from the top down."""
    ax.set_yticks(range(len(labels)), labels, **AS_TEXT)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def legend_label(label: Any) -> str:
    """A user's label for an artist, which `legend_above` then shows as it was given."""
    return _INVISIBLE * str(label).startswith("_") + str(label)


def legend_above(ax: Any, count: int) -> None:
    """A legend that covers nothing, for plots that fill their axes."""
    legend = ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=min(count, 5),
        frameon=False,
        borderaxespad=0,
        handlelength=1.4,
        columnspacing=1.2,
    )
    for text in legend.get_texts():
        text.set(text=text.get_text().removeprefix(_INVISIBLE), **AS_TEXT)


def read_fit(fit: Any) -> Fit:
    """One fit, on the host."""
    if not isinstance(fit, Fit):
        raise InputError(f"This plot takes what emjax.fit returns; got {type(fit).__name__}.")
    if np.ndim(fit.status):
        raise InputError("This is a batch of fits. Take one: jax.tree.map(lambda a: a[0], fits).")
    return jax.device_get(fit)


def read_fits(fits: Any) -> list[tuple[str, Fit]]:
    """Labelled fits, from a dict, a list or one fit. Without a key, the label is the method's name."""
    if isinstance(fits, Mapping):
        labelled = [(str(label), read_fit(fit)) for label, fit in fits.items()]
    else:
        listed = map(read_fit, fits if isinstance(fits, list | tuple) else [fits])
        labelled = [(fit.details.method, fit) for fit in listed]
    if not labelled:
        raise InputError("There are no fits to plot.")
    return labelled


def read_estimate(model: Model, data: Any, params: Any) -> tuple[Model, Any, Any]:
    """The model in its form for this data; the data with its columns in the fit's order; and the parameters."""
    check_model(model)
    data = ColumnOrder.of(params).applied(data, model.prepare)
    model = adapted(model, data, params)
    return model, data, read_params(read_fit(params) if isinstance(params, Fit) else params)
