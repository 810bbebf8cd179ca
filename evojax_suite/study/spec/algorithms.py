"""Building a study's algorithms: built-in ones by name, and users' optimizers and their makers."""

import dataclasses
import functools
from typing import Any

from evojax_suite import algorithms
from evojax_suite.core import registry
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.study.spec import keys
from evojax_suite.study.spec.fingerprint import fingerprint
from evojax_suite.study.spec.sources import PATH_KEYS, Sources, is_reference


@dataclasses.dataclass(frozen=True)
class AlgorithmSpec:
    """An algorithm with its options."""

    label: str
    optimizer: Optimizer[Any]
    fingerprint: str


def build(entry: dict[str, Any], sources: Sources, multi: bool, diverse: bool) -> AlgorithmSpec:
    """One entry of `algorithms`. The flags say whether the problems have several objectives, or cells."""
    name = entry["name"]
    with keys.about("algorithm", entry):
        given = sources.load(name)
        if built_in := isinstance(given, str):
            name, given = _built_in(name, multi, diverse)
        if isinstance(given, Optimizer):
            make, known = functools.partial(dataclasses.replace, given), keys.parameters(type(given))
        elif callable(given):
            make, known = given, keys.parameters(given)
        else:
            raise TypeError(f'name must be a name, "file.py:Class" or an optimizer, got {name!r}')

        options = keys.respelt(keys.without(entry, ("name", "label")), known)
        if built_in:
            options = {key: _choice(key, value) for key, value in options.items()}
        values = {key: tuple(v) if isinstance(v, list) else sources.load(v) for key, v in options.items()}
        optimizer = make(**(sources.located(values) if built_in else values))
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"it must be or return an evojax_suite.Optimizer, got {optimizer!r}")
        if (own := keys.kind(optimizer.multi, optimizer.diverse)) != keys.kind(multi, diverse):
            raise ValueError(f"it is for {own}, but the problems have {keys.kind(multi, diverse)}")
        optimizer.at(0, float)  # refuses a list where one number belongs
    label = entry.get("label") or keys.default_label(name, options)
    return AlgorithmSpec(label, optimizer, fingerprint(label, (optimizer, sources.contents)))


def _built_in(name: str, multi: bool, diverse: bool) -> tuple[str, Optimizer[Any]]:
    """The name or alias in its usual spelling, and the algorithm at its defaults."""
    wanted = registry.plain(name)
    found = registry.find(algorithms.__name__, "algorithm", name)
    spelling = next(each for each in (found.name, *found.aliases) if registry.plain(each) == wanted)
    return spelling, algorithms.make(algorithms.resolve(found.name, multi, diverse))


def _choice(key: str, value: Any) -> Any:
    """A built-in algorithm's choices ignore case; paths and references do not."""
    is_choice = isinstance(value, str) and key not in PATH_KEYS and not is_reference(value)
    return value.strip().lower() if is_choice else value
