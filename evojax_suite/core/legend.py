"""How a point's arrays are shown in tables. A result has this as JSON, in place of the user's objects."""

import json
from typing import Any, Self

import numpy as np

from evojax_suite.core.stepped import Steps
from evojax_suite.core.variables import Kinds

_MORE = ""
"""The JSON lists each choice's labels under its name. All else is under this, which is no name."""


def as_json(labels: dict[str, list[Any]], **more: Any) -> str | None:
    """With whichever of `Legend`'s other attributes there are. None if there is nothing to say."""
    more = {name: each for name, each in more.items() if each}
    return json.dumps(labels | ({_MORE: more} if more else {})) if labels or more else None


class Legend:
    """All goes by the names of a point's arrays."""

    def __init__(self, text: str | None) -> None:
        self.labels: dict[str, list[Any]] = json.loads(text or "{}")
        more: Any = self.labels.pop(_MORE, {})
        self.steps = {name: Steps(*map(np.array, each)) for name, each in more.get("steps", {}).items()}
        self.permutations: list[str] = more.get("permutations", [])
        self.outlines: dict[str, Any] = more.get("outlines", {})
        """For a choice with variables inside, the name of its index and the outlines of its options."""
        self._inner = {
            name for _, options in self.outlines.values() for option in options for name in _names(option)
        }

    @classmethod
    def of(cls, kinds: Kinds | None) -> Self:
        """A space's."""
        return cls(kinds.labels if kinds else None)

    def shown(self, point: dict[str, np.ndarray]) -> dict[str, Any]:
        """Each array as plain values, or None while it is switched off; and each choice that has variables
        inside, as its option with their values."""
        shown = dict.fromkeys([*self.outlines, *point])

        def show(name: str) -> Any:
            if name in self.outlines:
                switch, options = self.outlines[name]
                show(switch)
                shown[name] = built(options[int(point[switch])])
            elif name in self.labels:
                shown[name] = self.labels[name][int(point[name])]
            elif name in self.steps and point[name].dtype.kind == "f":  # 0.3, and not float32's 0.30000001
                steps = self.steps[name]
                shown[name] = steps.values(
                    np.round(steps.places(point[name].astype(float), 0)), float
                ).tolist()
            else:
                shown[name] = point[name].tolist()
            return shown[name]

        def built(outline: list[Any]) -> Any:
            kind, content = outline
            if kind in ("label", "variable"):
                return content if kind == "label" else show(content)
            if kind == "dict":
                return {key: built(each) for key, each in content}
            return (list if kind == "list" else tuple)(map(built, content))

        switches = {switch for switch, _ in self.outlines.values()}
        for name in shown.keys() - self._inner - switches:
            show(name)
        return shown


def _names(outline: list[Any]) -> list[str]:
    kind, content = outline
    if kind in ("label", "variable"):
        return [content] * (kind == "variable")
    return [name for each in content for name in _names(each[1] if kind == "dict" else each)]
