"""Refusals that name the argument, what came and what would work. Importing it loads no JAX."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

MAX_COUNT = 2**31 - 1


def whole_number(name: str, value: Any, minimum: int = 1, maximum: int = MAX_COUNT) -> int:
    """`value` as an int; 1e5 passes, 2.5 and True do not."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    number: Any = value
    if not minimum <= number <= maximum or number != int(number):
        limits = (
            f"of at least {minimum}" if number <= maximum == MAX_COUNT else f"from {minimum} to {maximum}"
        )
        raise ValueError(f"{name} must be a whole number {limits}, got {value!r}")
    return int(number)


def seconds(name: str, value: Any) -> float:
    """`value` as a length of time."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number of seconds, got {value!r}")
    if not 0 < float(value) < float("inf"):
        raise ValueError(f"{name} must be a finite number of seconds above 0, got {value!r}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """`value` as a bool; other truthy things are refused."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value


def noise(name: str, value: Any) -> bool | str:
    """`value` as a bool, or one of the words for a kind of noise."""
    if not isinstance(value, str):
        return flag(name, value)
    if value not in ("shared", "raw"):
        raise ValueError(f'{name} must be True, False, "shared" or "raw", got {value!r}')
    return value


def unknown(kind: str, name: Any, known: Iterable[str]) -> str:
    """The message for a name that is not among `known`, with the nearest one."""
    names = list(known)
    # A suite's prefix may have been left out.
    spellings = {n.lower().rpartition("/")[2]: n for n in reversed(names)} | {n.lower(): n for n in names}
    nearest = difflib.get_close_matches(str(name).lower(), spellings, n=1, cutoff=0.55)
    if nearest:
        return f"unknown {kind} {name!r}; did you mean {spellings[nearest[0]]!r}?"
    listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    return f"unknown {kind} {name!r}; " + (f"choose from {listed}" if names else "there are none")


def state_and_rows(method: str, returned: Any, dim: int) -> tuple[Any, Any]:
    """What an algorithm's `start` or `propose` returned, if it is those two."""
    if not (isinstance(returned, tuple) and len(returned) == 2):
        raise TypeError(f"{method} must return a pair: the state and the rows")
    state, x = returned
    if (shape := getattr(x, "shape", ()))[1:] != (dim,):
        raise ValueError(f"{method} must return rows of {dim} numbers, got {shape}")
    return state, x


def require_like_start(method: str, name: str, new: Any, old: Any) -> None:
    """A loop needs the same shapes and types throughout. JAX's own error would not name the method."""
    import jax

    lead = f"{method} must return {name} like start's"
    structure: Any = jax.tree.structure(old)
    if structure != jax.tree.structure(new):
        raise TypeError(f"{lead}, {structure}, got {jax.tree.structure(new)}")
    for (path, leaf), first in zip(jax.tree.leaves_with_path(new), jax.tree.leaves(old), strict=True):
        got, wanted = (f"{jax.numpy.result_type(a)}{list(jax.numpy.shape(a))}" for a in (leaf, first))
        if got != wanted:
            raise TypeError(f"{lead}, but {name}{jax.tree_util.keystr(path)} went from {wanted} to {got}")
