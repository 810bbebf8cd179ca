"""What a campaign is, as the JSON in its file. That is enough to search without the user's code."""

import dataclasses
import json
import math
from typing import Any

import jax
import numpy as np

from evojax_suite import algorithms
from evojax_suite.core import bounds, points
from evojax_suite.core.answer import KINDS
from evojax_suite.core.legend import Legend
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.space import FIRST_STEP, Space, own_bounds, own_values
from evojax_suite.core.stepped import Steps
from evojax_suite.core.task import Task
from evojax_suite.engine.digest import of_data
from evojax_suite.runner.resume import changed_options

Terms = dict[str, Any]
_PLACED = ("lower", "upper", "x0")


def of(task: Task) -> Terms:
    """Those of a task. A kind of constraint is "told" with the value, or has a "function"."""
    kinds = {kind: "told" if given is True else "function" for kind, given in task.limits.items()}
    return {
        "variables": _variables(jax.device_get(task.space)),
        "dtype": task.space.dtype.name,
        "algorithm": changed_options(task.optimizer, task.space.dtype),
        "options": _plain_options(task.optimizer),
        "key": np.asarray(jax.device_get(task.key)).tolist(),
        "objectives": task.objectives,
        "maximize": np.broadcast_to(task.maximize, task.objectives).tolist(),
        **{kind: kinds.get(kind) for kind in KINDS},
        "equality_tolerance": task.tolerance,
        "keep_feasible": task.keeps_feasible,
        "has_aux": task.has_aux,
        "noisy": bool(task.noisy),
        "known": task.known and of_data((task.known.x, *vars(task.known.answer).values())),
    }


def differences(theirs: Terms, ours: Terms) -> list[str]:
    """Between a file's and a call's, in words. A call may leave out the known points."""
    there, here = ({each["name"]: each for each in terms["variables"]} for terms in (theirs, ours))
    found = [f"it has no variable {name}" for name in here if name not in there]
    found += [f"it has the variable {name} too" for name in there if name not in here]
    if not found and [*there] != [*here]:
        found.append(f"its variables are in the order {', '.join(there)}")
    for name in (name for name in here if name in there) if theirs["dtype"] == ours["dtype"] else ():
        fields = [field for field in there[name] | here[name] if _differs(there[name], here[name], field)]
        found += [_contrast(f"{name}'s {field}", there[name], here[name], field) for field in fields[:1]]
    for name in (
        name for name in ours if name not in ("variables", "options") and _differs(theirs, ours, name)
    ):
        if name == "known":
            found += ["it began with other known points, and takes more through add"] * bool(ours[name])
        elif name in ("algorithm", "key"):
            found.append(
                f"it has another {name}" + f", {theirs[name][0]} with its own options" * (name != "key")
            )
        else:
            found.append(_contrast(f"its {name}", theirs, ours, name))
    return found


def task_of(terms: Terms, budget: int, target: Any) -> Task:
    """With flat points, and without functions or an algorithm."""
    variables, is_several = [*map(_as_searched, terms["variables"])], terms["objectives"] > 1

    def column(field: str, otherwise: Any = np.nan) -> np.ndarray:
        return np.array([each.get(field, otherwise) for each in variables])

    given = {name: column(name) for name in ("lower", "upper", "x0", "scale")}
    given = {name: values for name, values in given.items() if not np.isnan(values).all()}
    given |= {"log": column("log", False), "integer": column("kind") != "real"}
    choice = (column("kind") == "choice") & ~column("ordered", False)
    places = {each["name"]: place for place, each in enumerate(variables)}
    orders = [(i, i + int(each["upper"]) + 1) for i, each in enumerate(variables) if each.get("item") == 0]
    fields: Any = bounds.box(given, None, terms["dtype"], gaps=True) | {
        "choice": choice if choice.any() else None,
        "permutations": tuple(orders),
        "conditions": tuple(
            (i, i + 1, places[name], index)
            for i, each in enumerate(variables)
            for name, index in each.get("when", ())
        ),
    }
    return Task(
        space=Space(**fields),
        key=np.array(terms["key"], np.uint32),
        budget=np.int32(budget),
        target=None if target is None else np.array(target),
        maximize=np.array(terms["maximize"] if is_several else terms["maximize"][0]),
        constraints=terms["constraints"] and True,
        equalities=terms["equalities"] and True,
        tolerance=terms["equality_tolerance"],
        keeps_feasible=terms["keep_feasible"],
        objectives=terms["objectives"],
        columns=int(any(terms[kind] for kind in KINDS)),
    )


def optimizer_of(terms: Terms) -> Optimizer[Any] | None:
    """None if only the user's code can make it."""
    return (
        None if terms["options"] is None else getattr(algorithms, terms["algorithm"][0])(**terms["options"])
    )


def _variables(space: Space) -> list[dict[str, Any]]:
    names, legend = space.layout.names(), Legend.of(space.kinds)
    labels, outlines = legend.labels, dict(legend.outlines.values())
    lower, upper = (bound.astype(float).tolist() for bound in own_bounds(space))
    log, integer = (
        np.zeros(space.dim, bool) if mask is None else mask for mask in (space.log, space.integer)
    )
    plain = dataclasses.replace(space, permutations=(), conditions=())
    x0, middle = (
        own_values(plain, space.centre if space.start is None else space.start, np),
        own_values(plain, space.centre, np),
    )
    scale = (
        FIRST_STEP * space.width.astype(float) * np.where(log, x0 if space.start is not None else middle, 1)
    )
    has_scale = (space.width > 0) & (space.width < space.high - space.low)
    variables = []
    for i, name in enumerate(names):
        each: Any = {
            "name": name,
            "kind": "choice" if name in labels else "integer" if integer[i] else "real",
        }
        each |= {"options": labels[name]} if name in labels else {}
        each |= {"ordered": True} if name in labels and (space.choice is None or not space.choice[i]) else {}
        each |= {"contents": outlines[name]} if name in outlines else {}
        each |= {"lower": lower[i], "upper": upper[i], "log": bool(log[i])}
        each |= {} if space.start is None else {"x0": float(x0[i])}
        variables.append(each | ({"scale": float(scale[i])} if has_scale[i] else {}))
    for start, stop in space.permutations:
        for item in range(stop - start):
            variables[start + item] |= {"kind": "permutation", "item": item}
    for start, stop, switch, index in space.conditions:
        for each in variables[start:stop]:
            each.setdefault("when", []).append([names[switch], index])
    whole = np.repeat(space.kinds.whole, [*map(math.prod, space.layout.shapes)]) if space.kinds else integer
    return [*map(_with_steps, variables, points.steps_of(space), whole)]


def _with_steps(variable: dict[str, Any], steps: Steps | None, is_whole: bool) -> dict[str, Any]:
    """In the user's units."""
    if steps is None:
        return variable
    own: Any = {
        name: float(steps.values(np.array(variable[name]), float)) for name in _PLACED if name in variable
    }
    own |= {"kind": "integer" if is_whole else "real", "step": float(steps.stride / steps.divisor)}
    return variable | own | ({"scale": variable["scale"] * own["step"]} if "scale" in variable else {})


def steps_of(variable: dict[str, Any]) -> Steps | None:
    """Those of one of the terms' variables, if it has any."""
    return Steps.of(*map(variable.get, ("lower", "upper", "step", "log"))) if "step" in variable else None


def _as_searched(variable: dict[str, Any]) -> dict[str, Any]:
    if (steps := steps_of(variable)) is None:
        return variable
    own: Any = {
        name: float(np.round(steps.places(variable[name], 0))) for name in _PLACED if name in variable
    }
    own |= {"scale": variable["scale"] / variable["step"]} if "scale" in variable else {}
    return variable | own | {"kind": "integer"}


def _plain_options(optimizer: Optimizer[Any]) -> dict[str, Any] | None:
    """Those that were changed, if the class is ours and they are numbers, words or switches."""
    kind, changed = type(optimizer), changed_options(optimizer, np.float64)[1]
    if getattr(algorithms, kind.__name__, None) is not kind:
        return None
    values = {name: getattr(optimizer, name) for name in changed}
    values = {
        name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in values.items()
    }
    is_plain = all(isinstance(leaf, bool | int | float | str) for leaf in jax.tree.leaves(values))
    return values if is_plain and not any(map(dataclasses.is_dataclass, values.values())) else None


def _differs(theirs: Terms, ours: Terms, name: str) -> bool:
    """As text, since True is not the option 1. A logarithm may round otherwise on another machine."""
    if name in ("x0", "scale") and name in theirs and name in ours:
        return not np.isclose(theirs[name], ours[name], rtol=1e-5, atol=0)
    return json.dumps(theirs.get(name)) != json.dumps(ours.get(name))


def _contrast(what: str, theirs: Terms, ours: Terms, name: str) -> str:
    def shown(value: Any, digits: int) -> str:
        return f"{value:.{digits}g}" if isinstance(value, float) else repr(value)

    digits = 17 if shown(theirs.get(name), 6) == shown(ours.get(name), 6) else 6
    return f"{what} is {shown(theirs.get(name), digits)}, not {shown(ours.get(name), digits)}"
