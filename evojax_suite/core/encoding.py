"""From the variables of `Space.of` to ranges of numbers, which any algorithm can search.

A choice is its index, and a variable with a step is the step's number. A permutation has a key for each
item, and lists the items by rising key (Bean 1994, "Genetic algorithms and random keys").
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import DictKey
from jax.typing import DTypeLike

from evojax_suite.core import bounds, conditions, legend
from evojax_suite.core.conditions import OPTION
from evojax_suite.core.layout import Layout, as_arrays, name_of
from evojax_suite.core.per_run import holds_per_run
from evojax_suite.core.run_spaces import each_runs_of
from evojax_suite.core.stepped import Steps, as_typed
from evojax_suite.core.trees import is_traced
from evojax_suite.core.variables import Choice, Integer, Kinds, Permutation, Real, Variable, labels_of


def of(variables: Any, dtype: DTypeLike | None) -> dict[str, Any]:
    """The fields of `Space.of`."""
    structure: Any
    found, structure = jax.tree.flatten_with_path(variables, lambda node: node is None)
    for path, leaf in found:
        if not isinstance(leaf, Variable):
            raise TypeError(
                f"{name_of(path)} must be a Real, an Integer, a Choice or a Permutation, got {leaf!r}"
            )
    spread = structure.unflatten(conditions.spread(leaf) for _, leaf in found)
    names, leaves = zip(*((name_of(p), leaf) for p, leaf in jax.tree.leaves_with_path(spread)), strict=True)
    steps = tuple(map(_steps, names, leaves))

    fields = each_runs_of(lambda own: _ranges(own, names, steps, dtype), spread)
    layout: Layout = fields["layout"]
    ends = [0, *itertools.accumulate(map(math.prod, layout.shapes))]
    spans = [*itertools.pairwise(ends)]
    branching = [each for path, leaf in found for each in _branching(path, leaf)]
    if branching and len({*names, *(name for name, _, _ in branching)}) < len(names) + len(branching):
        raise ValueError(f"two of the variables {', '.join(names)} have one name; rename one")

    options = tuple(leaf.options if isinstance(leaf, Choice) else None for leaf in leaves)
    labels = legend.as_json(
        {name: labels_of(each) for name, each in zip(names, options, strict=True) if each},
        steps={name: each.described() for name, each in zip(names, steps, strict=True) if each},
        permutations=[
            name for name, leaf in zip(names, leaves, strict=True) if isinstance(leaf, Permutation)
        ],
        outlines={
            name: [name_of((*path, DictKey(OPTION))), _outlines(path, c)] for name, path, c in branching
        },
    )
    is_unordered = [isinstance(leaf, Choice) and not leaf.ordered for leaf in leaves]
    whole = tuple(not isinstance(leaf, Real) for leaf in leaves)
    declared = (structure, tuple(leaf for _, leaf in found)) if branching else None
    return fields | {
        "choice": np.repeat(is_unordered, np.diff(ends)) if any(is_unordered) else None,
        "kinds": Kinds(whole, labels, options, steps if any(steps) else (), declared),
        "permutations": tuple(
            s for s, leaf in zip(spans, leaves, strict=True) if isinstance(leaf, Permutation)
        ),
        "conditions": tuple(_conditions(branching, dict(zip(names, spans, strict=True)))),
    }


def _ranges(variables: Any, names: Any, steps: Any, dtype: DTypeLike | None) -> dict[str, Any]:
    structure: Any
    leaves, structure = jax.tree.flatten(variables)
    ranges = [*map(_as_range, names, leaves, steps)]

    def gathered(name: str) -> Any:
        values = [getattr(each, name) for each in ranges]
        if name in ("x0", "scale") and all(value is None for value in values):
            return None
        # Arrays, so that a list of variables is not taken for a list of numbers.
        values = [as_arrays(name, np.nan if value is None else value) for value in values]
        return structure.unflatten(value if is_traced(value) else np.asarray(value) for value in values)

    given = {name: gathered(name) for name in ("lower", "upper", "log", "x0", "scale")}
    given["integer"] = structure.unflatten(np.asarray(isinstance(each, Integer)) for each in ranges)
    if dtype is None and any(steps):  # their places have lost the width of their bounds
        own = [leaf for leaf in leaves if isinstance(leaf, Real | Integer)]
        dtype = bounds.width_of([(each.lower, each.upper, each.x0, each.scale) for each in own])
    for name, leaf, has_steps in zip(names, leaves, steps, strict=True):
        if has_steps and np.dtype(dtype) in (np.float32, np.float64):
            _require_room(name, leaf, np.dtype(dtype))
    return bounds.box(given, None, dtype, gaps=True)


def _as_range(name: str, variable: Any, steps: Steps | None) -> Any:
    if isinstance(variable, Choice | Permutation):
        return variable.as_integer()
    if steps is None:
        return variable
    given = {field: getattr(variable, field) for field in ("lower", "upper", "x0", "scale")}
    given = {field: as_typed(as_arrays(field, each)) for field, each in given.items() if each is not None}
    places = {
        field: steps.places(
            each, float(jnp.finfo(jnp.result_type(each, 1.0)).eps) if is_traced(each) else 1e-15
        )
        for field, each in given.items()
    }
    if not is_traced(given):
        got = f"but {name} has {', '.join(f'{field}={each.tolist()}' for field, each in given.items())}"
        if not np.all(given["lower"] <= given["upper"]):
            raise ValueError(f"lower must not exceed upper, {got}")
        if np.any(variable.log & (given["lower"] <= 0)):
            raise ValueError(f"a log-scaled variable needs lower > 0, {got}")
        x0 = places.get("x0")
        if x0 is not None and not np.all((x0 % 1 == 0) & (places["lower"] <= x0) & (x0 <= places["upper"])):
            raise ValueError(f"x0 must be one of the steps of {variable.step} between lower and upper, {got}")
    if "scale" in given:
        places["scale"] = given["scale"] * steps.divisor / steps.stride
    return Integer(**places, log=variable.log)


def _steps(name: str, variable: Any) -> Steps | None:
    if getattr(variable, "step", None) is None:
        return None
    given: dict[str, Any] = {}
    for field in ("step", "lower", "upper"):
        if field == "upper" and np.isfinite(given["lower"]).all():
            break
        if holds_per_run(value := getattr(variable, field)) or is_traced(value):
            raise TypeError(
                f"{name} has a step, so its {field} cannot be per_run or traced: it sets the values"
            )
        given[field] = as_arrays(field, value)
    step, lower = as_typed(given["step"]), as_typed(given["lower"])
    if not np.all((step > 0) & (step < np.inf)) or np.asarray(given["step"]).dtype == bool:
        raise ValueError(f"step must be above 0, but {name} has step={variable.step}")
    try:
        if not holds_per_run(variable.upper):
            np.broadcast_shapes(step.shape, np.shape(as_arrays("upper", variable.upper)))
        steps = Steps.of(lower, given.get("upper", np.inf), step, variable.log)
    except ValueError:
        raise ValueError(
            f"{name} needs a step and bounds of one shape, or scalars, got {variable!r}"
        ) from None
    if isinstance(variable, Integer) and np.any((steps.divisor != 1) | ((steps.start % 1 + step % 1) != 0)):
        raise ValueError(
            f"an Integer's step and first value must be whole, but {name} is {variable!r}; use Real"
        )
    return steps


def _require_room(name: str, variable: Any, dtype: np.dtype[Any]) -> None:
    if is_traced(ends := jax.tree.leaves((variable.lower, variable.upper))):
        return
    largest = max(np.nan_to_num(abs(as_typed(end)), posinf=0).max() for end in ends)
    finest = as_typed(variable.step).min() / (2 * np.finfo(dtype).eps)
    if largest >= (2 ** (8 * dtype.itemsize - 1) if isinstance(variable, Integer) else finest):
        raise ValueError(f"{dtype} cannot hold each step of {name} as far as {largest:g}; use float64")


def _branching(path: Any, variable: Any) -> Iterator[tuple[str, Any, Choice]]:
    """The name and the path of each choice that has variables inside, from the outermost."""
    if (branches := conditions.branches_of(variable)) is not None:
        yield name_of(path), path, variable
        for key, each in (item for own in branches.inner for item in own.items()):
            yield from _branching((*path, DictKey(key)), each)


def _outlines(path: Any, choice: Any) -> list[Any]:
    pairs = zip(choice.options, conditions.branches_of(choice).inner, strict=True)  # type: ignore[union-attr]
    return [conditions.outline(option, (name_of((*path, DictKey(k))) for k in own)) for option, own in pairs]


def _conditions(branching: list[Any], spans: dict[str, tuple[int, int]]) -> Iterator[tuple[int, ...]]:
    for _, path, choice in branching:
        switch = spans[name_of((*path, DictKey(OPTION)))][0]
        for index, own in enumerate(conditions.branches_of(choice).inner):  # type: ignore[union-attr]
            for inner, _ in jax.tree.leaves_with_path({key: conditions.spread(v) for key, v in own.items()}):
                yield *spans[name_of((*path, *inner))], switch, index
