"""AutoV's family of variation operators, and the JSON file that holds one.

Tian, Zhang, He, Tan and Jin (2023), "Principled design of translation, scale, and rotation invariant
variation operators for metaheuristics". Eq. 69 is written round the first parent,

    o = x1 + r2 (x2 - x1) + r3 (x3 - x1) + r (upper - lower),    r2, r3 ~ N(mu, sigma²),  r ~ N(0, span²),

so its weights sum to 1. As in the authors' code, the bounds enter only through their difference.
"""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core import checks, storage
from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.options import Options, static
from evojax_suite.core.space import Space
from evojax_suite.core.trees import is_traced
from evojax_suite.kernels import random
from evojax_suite.kernels.fusion import in_memory

FORMS = {
    "h1": ("mu2", "sigma2", "p"),
    "h2": ("span", "p"),
    "h3": ("span", "mu2", "sigma2", "p"),
    "h4": ("mu2", "sigma2", "mu3", "sigma3", "p"),
    "h5": ("span", "mu2", "sigma2", "mu3", "sigma3", "p"),
}
"""The forms of eq. 71, each with the columns of its matrix."""
DRAWS = ("variable", "offspring")

_RANGES = {"span": (0, 1), "mu2": (-1, 1), "sigma2": (0, 1), "mu3": (-1, 1), "sigma3": (0, 1), "p": (1e-6, 1)}
_FORMAT, _VERSION = "evojax_suite operator", 1


class Operator(Options):
    """One member of the family: a form, and a matrix with a row for each parameter set (eq. 70)."""

    matrix: Any
    """Its columns are those of the form. A set is chosen with probability p / sum(p)."""
    form: str = static("h3", choices=tuple(FORMS))
    draws: str = static("variable", choices=DRAWS)
    """Whether the set and the weights are drawn for each variable, which gives the paper's results, or
    once for each offspring, which makes h1 and h4 rotation invariant."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_traced(self.matrix):
            object.__setattr__(self, "matrix", _checked(self.matrix, self.form))

    @property
    def parents(self) -> int:
        """How many parents an offspring has."""
        return 1 + sum(column.startswith("mu") for column in FORMS[self.form])

    @standard_promotion()
    def vary(self, key: Array, parents: Array | Sequence[Array], space: Space) -> Array:
        """An offspring for each row of `parents[0]`, `parents[1]`, ... It may lie outside the box."""
        if len(parents) < self.parents:
            raise ValueError(f"form {self.form} needs {self.parents} arrays of parents, got {len(parents)}")
        rows, dim = parents[0].shape
        set_key, weight_key = random.split(key)
        if self.draws == "offspring":
            terms = self._terms(set_key, (rows, 1), parents, space.width[None])
            noise = random.normal(weight_key, (len(terms), rows, 1), space.dtype)
            steps = ((mu + sigma * z) * d for (mu, sigma, d), z in zip(terms, noise, strict=True))
            return parents[0] + sum(steps)

        # Every variable is treated alike, so one flat loop does them all, at three times the speed.
        width = jnp.tile(space.width, rows)
        width, *flat = in_memory([width, *(parents[i].ravel() for i in range(self.parents))])
        terms = self._terms(set_key, width.shape, flat, width)
        mean = flat[0] + sum(mu * d for mu, _, d in terms)
        # Independent normal terms add up to one, which saves draws. A width as the unit keeps squares finite.
        unit = jnp.where(width > 0, width, 1)
        deviation = unit * jnp.sqrt(sum((sigma * d * (1 / unit)) ** 2 for _, sigma, d in terms))
        offspring = mean + deviation * random.normal(weight_key, width.shape, space.dtype)
        return in_memory(offspring).reshape(rows, dim)

    def _terms(
        self, key: Array, shape: tuple[int, ...], parents: Array | Sequence[Array], width: Array
    ) -> list[tuple[Array | float, Array, Array]]:
        """For each term of the sum: its weight's mean and deviation, and the difference that it weighs."""
        chosen = self._roulette(random.uniform(key, shape, width.dtype))
        others = [
            (chosen[f"mu{i + 1}"], chosen[f"sigma{i + 1}"], parents[i] - parents[0])
            for i in range(1, self.parents)
        ]
        return [*others, (0.0, chosen["span"], width)] if "span" in chosen else [*others]

    def _roulette(self, u: Array) -> dict[str, Array]:
        """The parameters of the set that each uniform number picks. Selects vectorise; a gather would not."""
        matrix = jnp.asarray(self.matrix, u.dtype)
        edges = jnp.cumsum(matrix[:, -1]) / matrix[:, -1].sum()
        chosen = {}
        for place, column in enumerate(FORMS[self.form][:-1]):
            chosen[column] = matrix[0, place]
            for row in range(1, len(matrix)):
                chosen[column] = jnp.where(u > edges[row - 1], matrix[row, place], chosen[column])
        return chosen

    def save(self, path: storage.PathLike, origin: Any = None) -> None:
        """Write a JSON file. `origin` is a note for the reader on how the operator was made."""
        # str gives the shortest digits that read back as the same number in its own width.
        rows = [[float(str(number)) for number in row] for row in np.asarray(self.matrix)]
        sets = ",\n".join(f"    {json.dumps(dict(zip(FORMS[self.form], row, strict=True)))}" for row in rows)
        head = {"format": _FORMAT, "version": _VERSION, "form": self.form, "draws": self.draws}
        head |= {} if origin is None else {"origin": origin}
        lines = "".join(f'  "{name}": {json.dumps(value)},\n' for name, value in head.items())
        with storage.atomic(path) as file:
            file.write(f'{{\n{lines}  "sets": [\n{sets}\n  ]\n}}\n'.encode())

    @classmethod
    def load(cls, path: storage.PathLike) -> Self:
        """Read a file that `save` or `evojax-suite design` wrote."""
        try:
            # Given bytes, json detects UTF-16 and byte-order marks.
            content = json.loads(Path(path).read_bytes(), object_pairs_hook=_without_repeats)
            return cls(**_read(content))
        except json.JSONDecodeError as error:
            raise ValueError(f"{os.fspath(path)} is truncated, damaged or not JSON: {error}") from None
        except (UnicodeDecodeError, RecursionError):
            raise ValueError(f"{os.fspath(path)} is not JSON text in UTF-8 or UTF-16") from None
        except (TypeError, ValueError) as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None


def parameter_ranges(form: str, sets: int) -> np.ndarray:
    """The lowest and the highest matrix that a design may try."""
    return np.repeat(np.array([_RANGES[column] for column in FORMS[form]], float).T[:, None], sets, axis=1)


def _checked(matrix: Any, form: str) -> np.ndarray:
    columns = FORMS[form]
    try:
        array = np.asarray(matrix)
        array = array if array.dtype.kind == "f" else array.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise TypeError(f"matrix must be rows of numbers, all of one length, got {matrix!r}") from None
    if array.ndim != 2 or array.shape[1] != len(columns) or not len(array):
        raise ValueError(
            f"matrix must have rows of ({', '.join(columns)}) for form {form}, got shape {array.shape}"
        )
    for (row, place), number in np.ndenumerate(array):
        low, high = (0, 1) if columns[place] == "p" else _RANGES[columns[place]]
        if not low <= number <= high:
            raise ValueError(f"{columns[place]} of set {row + 1} must be from {low} to {high}, got {number}")
    if not array[:, -1].any():
        raise ValueError("p must be above 0 in at least one set, got 0 in all")
    return array


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"{name!r} is given twice in one object; keep one")
    return dict(pairs)


def _read(content: Any) -> dict[str, Any]:
    """The fields of an `Operator`, from a file's parsed content."""
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise ValueError(f'not an operator file, which has "format": "{_FORMAT}"')
    version = checks.whole_number("version", content.get("version"))
    if version > _VERSION:
        raise ValueError(
            f"format version {version} is newer than the {_VERSION} read here; upgrade evojax_suite"
        )
    form, draws, sets = (content.get(name) for name in ("form", "draws", "sets"))
    if form not in tuple(FORMS):
        raise ValueError(f"form must be one of {', '.join(FORMS)}, got {form!r}")
    if not isinstance(sets, list) or not sets:
        raise ValueError(f"sets must be a list of one or more parameter sets, got {sets!r}")
    for count, one in enumerate(sets, 1):
        if not isinstance(one, dict) or set(one) != set(FORMS[form]):
            raise ValueError(
                f"set {count} must hold exactly {', '.join(FORMS[form])} for form {form}, got {one!r}"
            )
        for name, number in one.items():
            if isinstance(number, bool) or not isinstance(number, int | float):
                raise ValueError(f"{name} of set {count} must be a number, got {number!r}")
    return {"form": form, "draws": draws, "matrix": [[one[name] for name in FORMS[form]] for one in sets]}
