"""Runs at the paper's settings, with one compiled program for all problems of a shape."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite import algorithms, problems
from evojax_suite.core.record import Record
from evojax_suite.problems.problem import Problem
from evojax_suite.runner.drive import uninterrupted
from evojax_suite.runner.minimize import minimize_pareto
from evojax_suite.study.metrics.indicators import igd

_SNAPSHOTS = 10


@dataclasses.dataclass(frozen=True)
class Protocol:
    """The sizes of one of the paper's experiments."""

    population: int
    archive: int
    iterations: int

    @property
    def evaluations(self) -> int:
        """What the iterations cost an algorithm without mutants."""
        return self.population * self.iterations


@dataclasses.dataclass(frozen=True)
class Trial:
    """Some runs of one algorithm on one problem."""

    final: np.ndarray
    """Each run's IGD at its end."""
    at_par: np.ndarray
    """And after the protocol's evaluations, which for MOFA-TEM is halfway."""
    evaluations: np.ndarray
    curve: np.ndarray
    """The mean IGD after each of `evaluations`."""
    median_front: np.ndarray


@functools.cache
def problem(name: str) -> Problem:
    """At the size of the paper's Table 1."""
    return problems.make(name)


def run(
    algorithm: str, name: str, protocol: Protocol, runs: int, key: int, budget: int | None = None
) -> Trial:
    """MOFA-TEM gets twice the protocol's evaluations, enough for a mutant after every move."""
    target = problem(name)
    family = [other for other in map(problem, problems.names(multi=True)) if _shape(other) == _shape(target)]
    budget = budget or protocol.evaluations * (2 if algorithm.startswith("mofa-tem") else 1)
    options: dict[str, Any] = {"population": protocol.population}
    if hasattr(algorithms.make(algorithm), "archive"):
        options["archive"] = protocol.archive
    if algorithm in ("mofa", "cfmofa", "mofa-nds", "mofa-maximin"):
        options |= {"relative": False, "decay": 1.0}  # Tables 2 and 4 let only MOFA-TEM's noise fade
    result = minimize_pareto(
        _one_of,
        target.space,
        algorithms.make(algorithm, **options),
        budget=budget,
        runs=runs,
        key=key,
        args=(family.index(target), family),
        constraints=True,
        record=Record(points=_SNAPSHOTS),
        progress=False,
    )
    result = uninterrupted(result)
    assert result.history is not None and target.front is not None
    history = np.asarray(igd(result.history["fun"], target.front))
    final = history[:, -1]
    return Trial(
        final=final,
        at_par=history[:, _SNAPSHOTS * protocol.evaluations // budget - 1],
        evaluations=np.mean(np.asarray(result.history["evaluations"]), 0),
        curve=history.mean(0),
        median_front=np.asarray(result.fun)[np.argsort(final)[runs // 2]],
    )


def _shape(member: Problem) -> tuple[int, int]:
    return member.dim, member.objectives


def _one_of(x: Array, index: Array, family: list[Problem]) -> tuple[Array, Array]:
    def answer(member: Problem) -> tuple[Array, Array]:
        limits = jnp.zeros(1, x.dtype) if member.constraints is None else member.constraints(x)
        return member(x), jnp.maximum(limits, 0).sum()

    return lax.switch(index, [functools.partial(answer, member) for member in family])
