"""The keyword `data`: a user's iterable, read as far as the runs have come and a little further."""

import operator
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from evojax_suite.core.layers.audits import ITEMS_AHEAD
from evojax_suite.core.status import Status
from evojax_suite.core.trees import copied
from evojax_suite.engine.search import Search

_ITEM, _STATUS = operator.attrgetter("noise.item"), operator.attrgetter("status")


def require_iterable(data: Any) -> None:
    """Refuse what is surely one item, or none."""
    if isinstance(data, str | bytes | dict) or not (
        hasattr(data, "__iter__") or hasattr(data, "__getitem__")
    ):
        advice = "call it" if callable(data) else "for data that every call gets, use args"
        raise TypeError(
            f"data must be an iterable of items, such as minibatches, got {type(data).__name__}; {advice}"
        )


class Feed:
    """A state counts the items that its run has taken, so a resumed job skips as many.

    Reading ahead shows their end in time for a last audit. Each wave of runs begins the iterable anew.
    """

    def __init__(self, data: Any) -> None:
        self._data, self._wave = data, b""
        self._begin()
        self._is_iterator = self._source is data
        self._read_to(0, ITEMS_AHEAD)  # before any clock starts
        if not self._items:
            raise self._error or ValueError(
                "data has no item; an iterator that was used before must be made again"
            )
        self.first = self._items[0]

    def items(self, search: Search) -> list[tuple[Any, np.ndarray]]:
        """Those for the batch that is open, each with a mask of the runs whose it is."""
        if self._is_iterator and len(search.own_runs) > search.size:
            raise ValueError(
                f"only {search.size} runs fit in memory at once, and an iterator as data cannot begin "
                "again for the others; give a list, a loader or another iterable that can, or fewer runs"
            )
        wave = search.indices.tobytes()
        if self._wave not in (b"", wave):
            self._begin()
        self._wave, places = wave, search.read(_ITEM)
        running = search.read(_STATUS) == Status.RUNNING
        wanted = np.unique(places[running]).tolist()
        self._read_to(wanted[0], wanted[-1] + ITEMS_AHEAD)
        if self._error is not None and wanted[-1] >= self._count:
            raise self._error
        if self._source is None:
            self._announce_the_end(search, wanted[-1])
        return [(self._items[place], running & (places == place)) for place in wanted]

    def _begin(self) -> None:
        self._source: Iterator[Any] | None = iter(self._data)
        self._items: dict[int, Any] = {}
        self._count = 0
        self._error: Exception | None = None
        """One that came while reading ahead waits until its item is needed."""

    def _read_to(self, first: int, last: int) -> None:
        self._items = {place: item for place, item in self._items.items() if place >= first}
        while self._source is not None and self._error is None and self._count <= last:
            try:
                item = next(self._source)
            except StopIteration:
                self._source = None
            except Exception as error:
                self._error = error
            else:
                if self._count >= first:  # a loader may fill the same buffer again
                    self._items[self._count] = copied(item)
                self._count += 1

    def _announce_the_end(self, search: Search, last: int) -> None:
        if last >= self._count:
            raise ValueError(
                f"data has {self._count} item(s), but these runs are at item {last + 1}; give all of it "
                "again, as an iterable that can start anew, such as a list or a loader"
            )
        if (search.read(lambda state: state.noise.supply) != self._count).any():
            search.edit(
                lambda state, _: replace(
                    state, noise=replace(state.noise, supply=np.full_like(state.noise.supply, self._count))
                )
            )


def as_arrays(item: Any) -> Any:
    """For a JAX function. Tensors of other libraries and tables become NumPy's arrays."""

    def converted(path: Any, leaf: Any) -> Any:
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if isinstance(array, np.ndarray) and array.dtype.kind in "OSUMm":
            raise TypeError(
                f"a JAX function's data must hold numbers, but item{jax.tree_util.keystr(path)} is {leaf!r}"
            )
        return array

    return jax.tree.map_with_path(converted, item)
