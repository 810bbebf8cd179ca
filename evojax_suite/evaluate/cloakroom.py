"""A host function's aux, which may be any object. The search holds a numbered ticket, or 0 for none."""

import dataclasses
import numbers
from typing import Any

import jax
import numpy as np

from evojax_suite.core.trees import copied, is_numeric


class Cloakroom:
    """The objects of one job."""

    def __init__(self) -> None:
        self._objects: dict[int, Any] = {}
        self._owners: dict[int, int] = {}
        self._last = 0

    def ticket(self, aux: Any, run: int) -> int:
        """For what a call of this run returned."""
        self._last = self._last % (2**31 - 1) + 1
        self._owners[self._last], self._objects[self._last] = run, copied(aux)
        return self._last

    def clear(self, runs: np.ndarray, kept: list[np.ndarray]) -> None:
        """Let go of these runs' objects, but for those tickets'."""
        present, wanted = {*runs.tolist()}, {ticket for each in kept for ticket in each.ravel().tolist()}
        for ticket in [t for t, run in self._owners.items() if run in present and t not in wanted]:
            self._objects.pop(ticket, None)
            del self._owners[ticket]

    def objects(self, tickets: Any) -> np.ndarray:
        """An array of them, in the tickets' shape."""
        tickets = np.asarray(tickets)
        return _as_objects([*map(self._objects.get, tickets.ravel().tolist())], tickets.shape)

    def stacked(self, tickets: Any) -> Any:
        """One ticket's object itself. Like objects of several are stacked leaf by leaf, numbers as arrays."""
        objects = self.objects(tickets)
        if not objects.shape:
            return objects[()]
        try:
            return jax.tree.map(
                lambda *leaves: _stacked(leaves, objects.shape), *objects.flat, is_leaf=_is_whole
            )
        except (TypeError, ValueError):  # they differ in structure
            return objects

    def contents(self) -> dict[str, Any]:
        """For a checkpoint."""
        tickets = np.array([*self._owners], np.int32)
        owners = np.array([*self._owners.values()], np.int32)
        return {"tickets": tickets, "owners": owners, "objects": self.objects(tickets)}

    def restore(self, contents: dict[str, Any]) -> None:
        """Take those of a checkpoint."""
        tickets = contents["tickets"].tolist()
        self._owners = dict(zip(tickets, contents["owners"].tolist(), strict=True))
        self._objects, self._last = (
            dict(zip(tickets, contents["objects"], strict=True)),
            max(tickets, default=0),
        )

    def handed_back(self, result: Any) -> Any:
        """The result with objects in the places of its tickets."""
        history = dict(result.history or {})
        if "aux" in history:
            history["aux"] = self.stacked(history["aux"])
        if "calls" in history:
            history["calls"] = history["calls"] | {"aux": self.objects(history["calls"]["aux"])}
        return dataclasses.replace(result, aux=self.stacked(result.aux), history=history or None)


def _is_whole(node: Any) -> bool:
    """A list of numbers counts as an array."""
    return node is None or (isinstance(node, list) and all(isinstance(n, numbers.Number) for n in node))


def _stacked(leaves: Any, shape: tuple[int, ...]) -> np.ndarray:
    are_numbers = all(is_numeric(leaf) or (isinstance(leaf, list) and _is_whole(leaf)) for leaf in leaves)
    if are_numbers and len({*map(np.shape, leaves)}) == 1:
        return np.stack([*map(np.asarray, leaves)]).reshape(shape + np.shape(leaves[0]))
    return _as_objects(leaves, shape)


def _as_objects(objects: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(objects, object, len(objects)).reshape(shape)
