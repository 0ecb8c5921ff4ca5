"""A design that was made afresh, in the terms of an earlier one; or an error, where its numbers mean something else.

What is known of the earlier design is kept as text, in the same table as the names of a frame's columns.
"""

import json
from typing import Any

import jax.numpy as jnp
import numpy as np

from emjax._arrays.control import is_traced
from emjax._data.design import VALUES, Design
from emjax._data.rows import mapped
from emjax._data.sources import Names
from emjax._errors import InputError

#: After a leaf's place, these name its terms' levels, centres and knots; and each outcome's levels and range.
_CODING, _ITEMS = " coding", " items"
#: Two centres or scales are the same if they differ by less than this share of their column's size, as they do
#: when the same rows are summed in another order.
_ROUNDING = 1e-11
_REMEDY = "Code new rows with the first design's like(frame)."


def is_columns(place: str) -> bool:
    """Whether the entry at this place lists columns."""
    return place.startswith("data") and not place.endswith((_CODING, _ITEMS))


def names_in(design: Design, place: str) -> Names:
    """All that a later design must agree with."""
    found: Names = {}
    for leaf, names in design.names.items():
        if leaf not in VALUES or len(names) > 1:  # no parameter belongs to an offset or a bound
            found[f"{place}[{leaf!r}]"] = names
            found[f"{place}[{leaf!r}]{_CODING}"] = design.coding.get(leaf, ())
    if design.has_items() and len(design.ranges) == len(design.levels):
        items = zip(design.names["y"], design.levels, design.ranges, strict=True)
        found[f"{place}['y']{_ITEMS}"] = tuple(map(json.dumps, items))
    elif "y" in design.names:
        found[f"{place}['y']{_ITEMS}"] = tuple(json.dumps([name, None, None]) for name in design.names["y"])
    return found


def recoded(design: Design, before: Names, place: str) -> Design:
    """With its columns in the earlier order, and its outcomes' codes as they were. The same object if they are."""
    for leaf, names in design.names.items():
        key = f"{place}[{leaf!r}]"
        wanted = before.get(key, names)
        if sorted(wanted) != sorted(names):
            raise InputError(
                f"The columns of {key} are {list(names)}, where they were {list(wanted)} before. {_REMEDY}"
            )
        _check_coding(design.coding.get(leaf, ()), before.get(key + _CODING, ()), key)
        if wanted != names:
            design = _rearranged(design, leaf, [names.index(name) for name in wanted])
    items = before.get(f"{place}['y']{_ITEMS}")
    return _with_items(design, items) if items and "y" in design.names else design


def _check_coding(terms: tuple[str, ...], before: tuple[str, ...], place: str) -> None:
    earlier = {term: rest for term, *rest in map(json.loads, before)}
    for term, text, numbers, size in map(json.loads, terms):
        old_text, old, _ = earlier.get(term, (text, numbers, size))
        if text != old_text:
            raise InputError(f"In {place}, {term!r} is coded by {text}, but before by {old_text}. {_REMEDY}")
        if len(old) != len(numbers) or not np.allclose(numbers, old, _ROUNDING, _ROUNDING * size):
            raise InputError(
                f"In {place}, {term!r} has another centre, scale or knots than before. {_REMEDY}"
            )


def _leaves(design: Design) -> Any:
    """What a multilevel model has simulated keeps its columns under "rows"."""
    return design["rows"] if design.is_drawn and "nesting" in design else design


def _rearranged(design: Design, leaf: Any, order: list[int]) -> Design:
    def columns(path: Any, values: Any) -> Any:
        keys = tuple(getattr(step, "key", None) for step in path)
        keys = keys if _leaves(design) is design else keys[1:]
        return values[..., np.array(order)] if keys in (leaf, (leaf,)) else values

    result = mapped(columns, design)
    result.names = design.names | {leaf: tuple(design.names[leaf][i] for i in order)}
    if leaf == "y":
        result.levels = tuple(design.levels[i] for i in order)
        result.ranges = design.ranges and tuple(design.ranges[i] for i in order)
    return result


def _with_items(design: Design, items: tuple[str, ...]) -> Design:
    """A model tells from the range of an item whether it is coded from 1, so the earlier range stands too."""
    known = {name: rest for name, *rest in map(json.loads, items)}
    names, y = design.names["y"], _leaves(design)["y"]
    levels = tuple(known[name][0] and tuple(known[name][0]) for name in names)
    ranges = tuple(tuple(known[name][1]) for name in names) if known[names[0]][1] else design.ranges
    if (levels, ranges) == (design.levels, design.ranges):
        return design
    xp: Any = jnp if is_traced(y) else np
    columns = list(xp.moveaxis(y, -1, 0)) if len(names) > 1 else [y]
    for i, (name, now, then) in enumerate(zip(names, design.levels, levels, strict=True)):
        if now == then or (xp is np and np.isnan(columns[i]).all()):
            continue
        if now is None or then is None or not set(now) <= set(then):
            shown = ["numbers" if own is None else f"the levels {list(own)}" for own in (now, then)]
            raise InputError(f"The outcome {name!r} has {shown[0]}, but before it had {shown[1]}.")
        codes = xp.asarray([then.index(level) for level in now], y.dtype)
        columns[i] = xp.where(xp.isnan(columns[i]), np.nan, codes[xp.nan_to_num(columns[i]).astype(int)])
    result = mapped(lambda _, values: values, design)
    _leaves(result)["y"] = xp.stack(columns, -1).reshape(y.shape)
    result.levels, result.ranges = levels, ranges
    return result
