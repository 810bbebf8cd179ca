"""The kinds of variable that `Space.of` takes, and what a space remembers of them."""

import collections
import dataclasses
import itertools
import json
import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from evojax_suite.core import validation
from evojax_suite.core.trees import is_traced


@dataclasses.dataclass(frozen=True)
class Real:
    """A real variable, or an array of them if a bound is an array.

    Args:
        lower, upper: inclusive bounds; either may be infinite.
        log: search on a logarithmic scale.
        step: it takes only the values `lower`, `lower + step` and so on. Without a lower bound they count
            from `upper`, or else from 0.
        x0: a first value.
        scale: about how long the first steps are. By default it follows the range, or else `x0`.

    Example:
        >>> import evojax_suite as ejs
        >>> ejs.Space.of({"rate": ejs.Real(1e-5, 1, log=True), "offset": ejs.Real(0, x0=2.5)}).dim
        2
        >>> flow = ejs.Space.of(ejs.Real(0, 1, step=0.05))
        >>> ejs.minimize(lambda x: abs(x - 0.33), flow, "random-search", budget=200).rows()[0]["x"]
        0.35
    """

    lower: ArrayLike | Sequence[float] = -math.inf
    upper: ArrayLike | Sequence[float] = math.inf
    _: dataclasses.KW_ONLY
    log: bool = False
    step: ArrayLike | Sequence[float] | None = None
    x0: ArrayLike | Sequence[float] | None = None
    scale: ArrayLike | Sequence[float] | None = None


@dataclasses.dataclass(frozen=True)
class Integer:
    """A whole number, or an array of them.

    Args:
        lower, upper: inclusive bounds; either may be infinite.
        log, step, x0, scale: as for `Real`.

    Example:
        >>> import evojax_suite as ejs
        >>> ejs.Space.of({"depth": ejs.Integer(1, 12), "widths": ejs.Integer([8, 8], 512, log=True)}).dim
        3
    """

    lower: ArrayLike | Sequence[float] = -math.inf
    upper: ArrayLike | Sequence[float] = math.inf
    _: dataclasses.KW_ONLY
    log: bool = False
    step: ArrayLike | Sequence[float] | None = None
    x0: ArrayLike | Sequence[float] | None = None
    scale: ArrayLike | Sequence[float] | None = None


class _NoOption:
    """Stands for no `x0`, since None may be an option."""

    def __repr__(self) -> str:
        return "..."


_NO_OPTION = _NoOption()
_PLAIN = (str, int, float, bool, type(None))


@dataclasses.dataclass(frozen=True)
class Choice:
    """One of some options. A host function gets the option, a JAX function its index.

    An option may be a variable, or hold some in dicts, lists, tuples, dataclasses or a `functools.partial`.
    They exist only while it is chosen, and a host function gets it with their values filled in. A JAX
    function and `result.x` then get a dict of all the options' variables, with the index under "option".

    Args:
        options: any distinct objects.
        ordered: whether neighbours in the list are alike, as sizes are.
        x0: the option to begin with. One that holds variables goes by its label, or has their values.

    Example:
        >>> import evojax_suite as ejs
        >>> ejs.Space.of({"kernel": ejs.Choice(["poly", "rbf"], x0="rbf")}).dim
        1
        >>> tree, line = {"kind": "tree", "depth": ejs.Integer(1, 6)}, {"kind": "line"}
        >>> space = ejs.Space.of({"model": ejs.Choice([tree, line])})
        >>> loss = ejs.host(lambda p: abs(p["model"].get("depth", 0) - 4))
        >>> ejs.minimize(loss, space, "random-search", budget=100).rows()[0]["model"]
        {'kind': 'tree', 'depth': 4}
    """

    options: Sequence[Any]
    _: dataclasses.KW_ONLY
    ordered: bool = False
    x0: Any = _NO_OPTION

    def __post_init__(self) -> None:
        given: Any = self.options
        # A set's order differs between processes, and so would the indices in a checkpoint.
        if isinstance(given, str | bytes | set | frozenset) or not isinstance(given, Iterable):
            raise TypeError(f"Choice needs a list of options, got {given!r}")
        options = tuple(given.tolist() if isinstance(given, np.ndarray) else given)
        if not options:
            raise ValueError("Choice needs at least one option")
        object.__setattr__(self, "options", options)
        object.__setattr__(self, "ordered", validation.flag("ordered", self.ordered))
        find = _finder(options)
        for index, option in enumerate(options):
            if find(option) != index:
                raise ValueError(f"Choice has the option {option!r} twice")
        if all(type(option) in _PLAIN for option in options):  # or it may be an option with its values
            self.as_integer()

    @property
    def _has_x0(self) -> bool:
        return self.x0 is not _NO_OPTION

    def as_integer(self) -> Integer:
        """The range of its indices."""
        x0 = indices_of([self.x0], self.options)[0] if self._has_x0 else None
        if self._has_x0 and x0 is None:
            raise ValueError(f"x0 must be one of the options {list(self.options)!r}, got {self.x0!r}")
        return Integer(0, len(self.options) - 1, x0=x0)


@dataclasses.dataclass(frozen=True)
class Permutation:
    """An order of some items, as of a tour's towns. The function gets an array of 0 to `size - 1`, each once.

    Args:
        size: the number of items.
        x0: the order to begin with.

    Example:
        >>> import jax.numpy as jnp
        >>> import evojax_suite as ejs
        >>> hours = jnp.array([5.0, 1.0, 8.0, 3.0])
        >>> jobs = ejs.Space.of(ejs.Permutation(4))
        >>> waits = lambda order: hours[order].cumsum().sum()
        >>> print(ejs.minimize(waits, jobs, "random-search", budget=300).x)
        [1 3 0 2]
    """

    size: int
    _: dataclasses.KW_ONLY
    x0: ArrayLike | Sequence[int] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", validation.whole_number("a Permutation's size", self.size))

    def as_integer(self) -> Integer:
        """The range of each item's place."""
        if self.x0 is None:
            return Integer(np.zeros(self.size, int), self.size - 1)
        x0 = jnp.asarray(self.x0) if is_traced(self.x0) else np.asarray(jax.device_get(self.x0))
        if x0.shape != (self.size,) or not (is_traced(x0) or {*x0.tolist()} == {*range(self.size)}):
            raise ValueError(
                f"a Permutation's x0 must hold each of 0 to {self.size - 1} once, got {self.x0!r}"
            )
        return Integer(np.zeros(self.size, int), self.size - 1, x0=x0.argsort())


Variable = Real | Integer | Choice | Permutation


@dataclasses.dataclass(frozen=True)
class Kinds:
    """What the leaves of a point of `Space.of` stand for."""

    whole: tuple[bool, ...]
    """Which leaves are integers or indices."""
    labels: str | None
    """The JSON of a `Legend`."""
    options: tuple[Any, ...] = dataclasses.field(default=(), compare=False)
    """Each leaf's options themselves, or None. Compiled programs are given none of them."""
    steps: tuple[Any, ...] = dataclasses.field(default=(), compare=False)
    """If any leaf has `Steps`, each one's or None."""
    declared: Any = dataclasses.field(default=None, compare=False)
    """If an option holds variables, the structure and the leaves that the user gave. As for `options`."""


def labels_of(options: Sequence[Any]) -> list[Any]:
    """What tables and files show: a plain option itself, and any other's name."""

    def label(option: Any) -> Any:
        option = option.item() if isinstance(option, np.generic) else option
        if option is None or type(option) in (str, int, float, bool):
            return option
        name = getattr(option, "__name__", None) or getattr(option, "name", None)
        return name if isinstance(name, str) else re.sub(r" at 0x[0-9a-fA-F]+", "", repr(option))

    labels = [label(option) for option in options]
    texts = [json.dumps(each) for each in labels]
    counts = collections.Counter(texts)
    return [each if counts[texts[i]] == 1 else f"{each} #{i}" for i, each in enumerate(labels)]


def indices_of(values: Iterable[Any], options: Sequence[Any]) -> list[int | None]:
    """The place of the option that each value is, or that it names."""
    find = _finder([*options, *labels_of(options)])
    nothing = next((index for index, option in enumerate(options) if option is None), None)

    def index(value: Any) -> int | None:
        place = find(value := value.item() if isinstance(value, np.generic) else value)
        if place is None:  # NaN is a table's word for None
            return nothing if isinstance(value, float) and math.isnan(value) else None
        return place % len(options)

    return [*map(index, values)]


def _finder(candidates: Sequence[Any]) -> Callable[[Any], int | None]:
    """For the place of the first that is the same as a value: looked up if they are plain, else searched."""

    def key(value: Any) -> Any:
        return isinstance(value, bool), value

    places = {key(each): place for place, each in reversed([*enumerate(candidates)]) if type(each) in _PLAIN}
    others = [place for place, each in enumerate(candidates) if type(each) not in _PLAIN]

    def find(value: Any) -> int | None:
        is_plain = type(value) in _PLAIN
        first = places.get(key(value)) if is_plain else None
        rest = others if is_plain else range(len(candidates))
        sooner = itertools.takewhile(lambda place: first is None or place < first, rest)
        return next((place for place in sooner if is_same(value, candidates[place])), first)

    return find


def is_same(a: Any, b: Any) -> bool:
    """As options, of which True and 1 are two."""
    if isinstance(a, bool) != isinstance(b, bool):
        return False
    try:
        return a is b or (equal := a == b) is True or equal is np.True_
    except ValueError:  # they hold arrays
        return False
