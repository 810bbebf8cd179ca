"""Spaces whose bounds, start or scale differ between the runs of a job."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_suite.core.layout import as_arrays
from evojax_suite.core.per_run import PerRun, holds_per_run, is_per_run, share_of
from evojax_suite.core.trees import is_traced
from evojax_suite.core.variables import Integer, Permutation, Real

_ARRAYS = ("low", "high", "width", "start", "limits", "corner")


def each_runs(fields_of: Callable[[dict[str, Any]], dict[str, Any]], given: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `Space`, from a function that gives them for arguments that are not `per_run`."""
    if not holds_per_run(given):
        return fields_of(given)
    for name in ("log", "integer"):
        if holds_per_run(given.get(name)):
            raise TypeError(f"{name} cannot be per_run: all runs have the same kinds of variable")
    given = {
        name: jax.tree.map(functools.partial(_as_table, name), tree, is_leaf=is_per_run)
        if holds_per_run(tree)
        else tree
        for name, tree in given.items()
    }
    tables = jax.tree.leaves([*filter(is_per_run, jax.tree.leaves(given, is_per_run))])
    if len(lengths := {np.shape(table)[:1] for table in tables}) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            f"per_run needs a leading axis of runs, got the shapes {[*map(np.shape, tables)]}; "
            "stack the runs' values, leaf by leaf"
        )

    def of_run(run: int) -> dict[str, Any]:
        try:
            return fields_of(share_of(given, run))
        except ValueError as error:
            raise ValueError(f"in run {run}, {error}") from None

    first, count = of_run(0), len(tables[0])
    if is_traced(given):
        given = jax.tree.map(
            lambda n: jax.tree.map(jnp.asarray, n) if is_per_run(n) else n, given, is_leaf=is_per_run
        )
        own = jax.vmap(lambda run: _arrays(of_run(run)))(jnp.arange(count))
    else:
        each = [_arrays(of_run(run)) for run in range(count)]
        if any("corner" in arrays for arrays in each):  # only some may have an infinite bound
            each = [{"corner": arrays["low"]} | arrays for arrays in each]
        own = jax.tree.map(lambda *arrays: np.stack(arrays), *each)
    return first | _spanning(own) | {"own": PerRun(own)}


def each_runs_of(fields_of: Callable[[Any], dict[str, Any]], variables: Any) -> dict[str, Any]:
    """The same for a pytree of variables."""
    structure: Any
    leaves, structure = jax.tree.flatten(variables, lambda node: node is None)
    own = [vars(leaf) if isinstance(leaf, Real | Integer | Permutation) else {} for leaf in leaves]
    names = {name for fields in own for name, value in fields.items() if holds_per_run(value)}

    def with_values(given: dict[str, Any]) -> dict[str, Any]:
        changes = [
            {name: given[name][place] for name in names if place in given[name]} for place in range(len(own))
        ]
        pairs = zip(leaves, changes, strict=True)
        return fields_of(structure.unflatten(replace(leaf, **new) if new else leaf for leaf, new in pairs))

    given = {
        name: {place: fields[name] for place, fields in enumerate(own) if holds_per_run(fields.get(name))}
        for name in names
    }
    return each_runs(with_values, given)


def _as_table(name: str, node: Any) -> Any:
    if not is_per_run(node):
        return node
    values = as_arrays(name, node.values)
    if isinstance(values, list | tuple):
        shapes = {(*map(np.shape, jax.tree.leaves(item)),) for item in values}
        if len(shapes) == 1 and all(shape[:1] == (len(values),) for shape in next(iter(shapes))):
            raise ValueError(
                f"{name} is per_run of a list whose items could be the runs or parts of a point; stack the "
                "runs' values, or name the parts in a dict"
            )
    return PerRun(values)


def _arrays(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: fields[name] for name in _ARRAYS if fields.get(name) is not None}


def _spanning(own: dict[str, Any]) -> dict[str, Any]:
    """For whatever looks at the job as a whole, such as the check of `known` points."""
    xp: Any = jnp if is_traced(own) else np
    whole = {name: array[0] for name, array in own.items()}
    whole |= {"low": own["low"].min(0), "high": own["high"].max(0), "width": own["width"].max(0)}
    if "limits" in own:
        whole["limits"] = xp.stack([own["limits"][:, 0].min(0), own["limits"][:, 1].max(0)])
    return whole
