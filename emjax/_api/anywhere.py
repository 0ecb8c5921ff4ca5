"""Data that is not plain arrays on one device: mapped from a file, given in chunks, sharded, or ragged."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from emjax._api.inputs import adapted, check_model
from emjax._arrays.platform import is_on_accelerator
from emjax._data.chunks import Form, by_row, is_mapped, is_source, slices
from emjax._data.columns import ColumnOrder
from emjax._data.cutting import read_ragged
from emjax._data.explicit import automatic
from emjax._data.placing import Place, read_in_place, spread_out
from emjax._data.ragged import Ragged
from emjax._data.read import Table, read_data, read_weights
from emjax._data.reader import Reader
from emjax._data.spread import Spread
from emjax._data.stored import Stored, stored
from emjax._errors import InputError
from emjax._model import Model
from emjax._passes.units import Units
from emjax._runtime.compiled import compiled
from emjax._runtime.settings import with_usual_settings
from emjax._runtime.user_functions import is_own
from emjax._symbolic.jaxprs import is_plain

F = TypeVar("F", bound=Callable[..., Any])


def anywhere(fn: F) -> F:
    """Lets `fn(model, data, params, weights=)` take such data."""

    @functools.wraps(fn)
    @with_usual_settings
    def call(model: Model, data: Any, *args: Any, **options: Any) -> Any:
        given = args[0] if args else options.get("params")
        check_model(model)
        order = ColumnOrder.of(given)
        data = order.applied(data, model.prepare)
        if options.get("at") is not None:
            order.check_start(ColumnOrder.of(options["at"]))
        model = adapted(model, data, given)
        with (
            automatic(data, (model, args, options)) as (data, (model, args, options), back),
            opened(model, data, options.get("weights"), None, order) as found,
        ):
            result = back(fn(model, found, *args, **options))
            # Chunks can be read only until this block ends.
            return jax.block_until_ready(result) if isinstance(found, Table) and is_plain() else result

    return cast(F, call)


@contextlib.contextmanager
def opened(
    model: Model, data: Any, weights: Any, shard: str | None, order: ColumnOrder, *, as_laid_out: bool = False
) -> Iterator[Any]:
    """Such data as a `Table`, which can be read until the block ends. Any other, as it is but for its column order.

    A caller whose results depend on how the units are laid out gets them padded to the longest.
    """
    data = order.applied(data, model.prepare)
    if isinstance(data, Spread | Stored | Ragged):
        yield Table(data, weights, None)
    elif (chunks := _chunks(model, data, shard)) is not None:
        model.posterior.need_units("Reading the data in chunks")
        each = functools.partial(order.each, prepare=model.prepare, weights=weights)
        weights = None if weights is None else np.asarray(read_weights(weights))
        hidden = None if weights is None or model.prepare is None else weights == 0
        with stored(Reader(lambda: each(chunks()), weights, model.prepare)) as found:
            yield Table(found, jax.device_put(weights), hidden)
    else:
        ragged = _ragged(model, data, weights) if shard is None and not as_laid_out else None
        yield ragged or _sharded(model, data, weights, shard) or data


def is_small(table: Table) -> bool:
    """Whether `in_memory` gives every unit."""
    units = Units(table.data, None, None)
    return not units.elsewhere or isinstance(table.data, Ragged) or units.length <= _most(units)


def is_worth_copying(table: Table) -> bool:
    """Whether the host may have all the data, to check it as a whole."""
    units = Units(table.data, None, None)
    return (
        units.length <= _most(units)
        if any(map(is_on_accelerator, jax.tree.leaves(table.data)))
        else is_small(table)
    )


def in_memory(table: Table) -> tuple[Any, Any]:
    """The data and its weights on one device; or, of much data that is elsewhere, a sample by weight."""
    if isinstance(table.data, Ragged):
        return table.data.shortened(), table.weights
    if not Units(table.data, None, None).elsewhere:
        return table.data, table.weights
    return _gathered(table.data, table.weights, whole=is_small(table))


def _chunks(model: Model, data: Any, shard: str | None) -> Callable[[], Iterable[Any]] | None:
    if (
        is_mapped(data)
        and model.posterior.independent
        and is_plain()
        and shard is None
        and by_row(data, model.prepare)
    ):
        return functools.partial(slices, data)
    if not is_source(data):
        return None
    if isinstance(data, Iterator):
        raise InputError(
            "The data is an iterator, which can be read only once. Pass a function that returns a new one each "
            "time; or, for one pass over a stream, call fit with method=emjax.methods.Online(batch_size)."
        )
    if not is_plain() or shard is not None:
        raise InputError("A source of chunks needs a plain call, outside any transform, and with no shard.")

    def chunks() -> Iterable[Any]:
        found = data if isinstance(data, Iterable) else data()
        if not (is_source(found) and isinstance(found, Iterable)) and not isinstance(found, list | tuple):
            raise InputError(
                f"As data, a function must return an iterator of chunks; got {type(found).__name__}."
            )
        return found

    return chunks


def _ragged(model: Model, data: Any, weights: Any) -> Table | None:
    """The user's own functions of the whole data must see it whole, and draws depend on how the units are divided."""
    posterior, hooks = (
        model.posterior,
        (model.prepare, model.check_data, model.default_prior, model.standardize),
    )
    if not (is_plain() and posterior.independent) or posterior.sampled or Place.of(data):
        return None
    if not all(hook is None or is_own(hook) for hook in hooks):
        return None
    return read_ragged(data, weights, model.prepare, sequential=posterior.rows_are_steps)


def _sharded(model: Model, data: Any, weights: Any, shard: str | None) -> Table | None:
    if shard == "restarts":
        if is_plain() and Place.of(data):
            raise InputError(
                'shard="restarts" needs all the data on every device, but its units are sharded.'
            )
        return None
    if shard is not None or Place.of(data):
        model.posterior.need_units("Sharding the data")
    if place := Place.of(data):
        return read_in_place(data, weights, model.prepare, place)
    if shard is None or (everywhere := Place.everywhere((data, weights))).devices == 1:
        return None
    return spread_out(read_data(data, weights, model.prepare), everywhere)


def _most(units: Units) -> int:
    return Form.of(jax.tree.map(lambda leaf: leaf.update(shape=(1, *leaf.shape)), units.unit)).sample()


@compiled
def _gathered(data: Any, weights: Any, *, whole: bool) -> tuple[Any, Any]:
    units = Units.of(data, weights)
    if not whole:  # at uneven steps, which no period in the data can match
        count = _most(units)
        return units.resample(count, np.random.default_rng(0).random(count)), None
    rows = jnp.arange(units.length)
    if isinstance(data, Stored):
        return data.rows(rows), weights
    rows = rows[: units.length - data.padding]
    if weights is None or data.only_padded:
        return data.rows(rows), None
    return Spread((data.arrays, weights), data.mesh, data.axes).rows(rows)
