"""Points that no algorithm's batch supplies. They follow from a run's trials, the pending ones included.

They are those of `gp`, on up to 128 trials near the best; with several objectives, for a random compromise
between them (Knowles 2006). Where that model cannot serve, they are bred from the best trials as in DE.
"""

import contextlib
import itertools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from evojax_suite.algorithms.bayesian import model as models
from evojax_suite.algorithms.bayesian import process
from evojax_suite.algorithms.bayesian.model import DESIGN, POINTS
from evojax_suite.core import memory
from evojax_suite.core.guest import isolated
from evojax_suite.core.layout import Layout
from evojax_suite.core.per_run import share_of
from evojax_suite.core.score import Population, Score, best_first
from evojax_suite.core.space import Space, own_values, search_coordinates
from evojax_suite.core.state import bounded_constraints
from evojax_suite.core.task import Task
from evojax_suite.core.trials import FREE
from evojax_suite.dispatch.ledger import Ledger
from evojax_suite.engine.compiler import Source, Workshop
from evojax_suite.engine.digest import digest, settings, signature
from evojax_suite.engine.programs import plain_shape
from evojax_suite.engine.search import on_the_host
from evojax_suite.jax_private import without_hand_over
from evojax_suite.kernels.batching import unbatched

# The most rows from one fit, and the most steps of its shape, which takes one for each new trial.
_ROWS, _FITS = 16, 10
# With so many trials for each of the model's, the oldest count only if they are among the best.
_RECENT = 16
_PARENTS, _TRIES = 30, 12


class Spares:
    """For one job. The points depend on nothing but the ledger and what is `learnt`."""

    def __init__(self, task: Task, ledger: Ledger) -> None:
        self._task, self._ledger = task, ledger
        self._spaces: dict[int, Space] = {}
        self.learnt: dict[int, Any] = {}
        """For each run, as JSON: its model's "shape", and how many "trials" that was fitted to."""
        self._seed = np.asarray(jax.device_get(task.key)).tolist()
        self._device = without_hand_over(memory.cpu_device())
        sharding = jax.sharding.make_single_device_sharding(self._device)
        self._programs = Workshop(self._source, sharding, _tracing)

    def prepare(self) -> None:
        """Compile now, so that no worker need wait for that."""
        if models.suits(self._task.space):
            self._programs[str(max(self._columns, 1))]

    def new(self, run: int, count: int, is_cheap: bool = False) -> np.ndarray:
        """At most so many that the run has not had. There are none only if the space seems to be used up."""
        account, space = self._ledger.accounts[run], self._space(run)
        rng = np.random.default_rng([*self._seed, run, len(account.places)])
        first, latest = account.awaited, itertools.islice(reversed(account.pending), POINTS // 2)
        pending = [place for place in latest if place >= first]
        if len(account.settled) < DESIGN:
            draws = [self._designed(run, count)]
        elif is_cheap or not models.suits(space) or len(pending) >= POINTS // 2:
            draws = [_bred(rng, self._scored(run, rng)[0], count, space)]
        else:
            most = min(count, _ROWS, POINTS // 2 - len(pending))
            x, _, self.learnt[run] = self._modelled(run, rng, most, pending)
            draws = [x]
        for attempt in range(_TRIES):
            x = own_values(space, np.clip(draws.pop(), space.low, space.high), np).astype(float)
            fresh = {row.tobytes(): row for row in x + 0.0 if account.find(row) is None}
            if fresh:
                return np.array([*fresh.values()][:count])
            draws.append(_uniform(rng, 8 << attempt, space))
        return np.zeros((0, space.dim))

    def belief(self, run: int) -> int:
        """The place of the trial that is best once the noise is smoothed away. There must be one."""
        settled, rng = self._ledger.accounts[run].settled, np.random.default_rng(self._seed)
        has_model = len(settled) >= DESIGN and models.suits(self._task.space)
        return settled[self._modelled(run, rng, 0, [])[1] if has_model else self._scored(run, rng)[3][0]]

    def _designed(self, run: int, count: int) -> np.ndarray:
        """One Latin hypercube after another, which begin with any `x0`."""
        space, first = self._space(run), len(self._ledger.accounts[run].places)
        blocks = range(first // DESIGN, (first + count - 1) // DESIGN + 1)
        draws = (
            np.random.default_rng([*self._seed, run, block, 0]).random((2, DESIGN, space.dim))
            for block in blocks
        )
        x = np.vstack([models.hypercube(each, space, np) for each in draws])[first % DESIGN :][:count]
        if first == 0 and space.start is not None:
            x[0] = space.start
        return x

    def _modelled(
        self, run: int, rng: np.random.Generator, count: int, pending: list[int]
    ) -> tuple[np.ndarray, int, Any]:
        """Search coordinates, the turn of the trial that the model believes best, and what it has learnt."""
        space, (x, value, limits, order) = self._space(run), self._scored(run, rng)
        account = self._ledger.accounts[run]
        failures = np.clip(account.paid - DESIGN, 0, len(account.settled) - 1 - order[0])
        rows = _near_the_best(rng, x, space)
        table = [_padded(column[rows], POINTS) for column in (x, value, limits)]
        waiting = _padded(search_coordinates(space, self._ledger.table.x[pending], np), POINTS // 2)
        learnt, shape = self.learnt.get(run) or {"shape": [], "trials": DESIGN}, _no_shape(space)
        shape = np.array(learnt["shape"]) if len(learnt["shape"]) == len(shape) else shape
        fits = np.clip(len(account.settled) - learnt["trials"], 1, _FITS)
        counts = np.array([len(rows), len(pending), count, failures, len(account.places), fits], np.int32)
        args = rng.integers(2**32, size=2, dtype=np.uint32), space, shape, counts, table, waiting
        program = self._programs[str(limits.shape[1])]
        with on_the_host(True):
            x, belief, shape = jax.device_get(program.call(*jax.tree.leaves(args)))
        return x[:count], int(order[rows[belief]]), {"shape": shape.tolist(), "trials": len(account.settled)}

    def _scored(self, run: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """The trials' search coordinates, one value to minimise, constraints and turns, best first."""
        trials, task = self._ledger.settled(run), self._task
        answer = trials.answer.merged(task.tolerance, np)
        value = np.where(task.maximize, -answer.value, answer.value)
        if value.ndim > 1:
            value = _compromise(rng, value)
        limits = np.zeros((len(value), 1)) if not self._columns else answer.constraints
        # As `Guarding` has it: outside the constraints there is no value, but there was no failure.
        is_outside = (trials.state == FREE) & np.isnan(value) & (limits > 0).any(1)
        value = np.where(is_outside, np.finfo(float).max, value)
        order = best_first(value[:, None], np.maximum(limits, 0).sum(1), np)
        is_kept = (np.arange(len(order)) < POINTS) | (order >= len(order) - _RECENT * POINTS)
        x, rows = search_coordinates(self._space(run), trials.x, np), order[is_kept]
        return x[rows], value[rows], limits[rows], rows

    @property
    def _columns(self) -> int:
        widths = self._ledger.table.widths
        return widths.get("constraints", 0) + 2 * widths.get("equalities", 0)

    def _space(self, run: int) -> Space:
        """In NumPy, and without the names that would set its program apart from another's."""
        if run not in self._spaces:
            space = share_of(jax.device_get(self._task.space.widened()), run).of_its_run()
            flat = Layout(jax.tree.structure(0), ((space.dim,),))
            self._spaces[run] = replace(space, layout=flat, kinds=None, uneven=())
        return self._spaces[run]

    def _source(self, columns: str) -> Source:
        space = next(iter(self._spaces.values()), None) or self._space(0)
        table = [np.zeros((POINTS, *shape)) for shape in ((space.dim,), (), (int(columns),))]
        args = np.zeros(2, np.uint32), space, _no_shape(space), np.zeros(6, np.int32), table, table[0][::2]
        sharding = jax.sharding.make_single_device_sharding(self._device)
        shapes = jax.tree.map(lambda array: plain_shape(array, sharding), args)
        return Source(_proposed, shapes, digest("spares", settings(), signature(shapes)), "small")


@isolated
def _proposed(key: Any, space: Space, shape: Any, counts: Any, table: Any, pending: Any) -> Any:
    (size, waiting, count, failures, turn, fits), (x, value, limits) = counts, table
    violation = jnp.maximum(limits, 0).sum(1)
    seen = Population(x=x, score=Score.of(value, violation, np.arange(POINTS) < size))
    usual, as_shape = ravel_pytree(process.prior(space))
    model = models.Model(
        seen=seen,
        limits=bounded_constraints(limits),
        design=x[:DESIGN],
        shape=as_shape(jnp.where(jnp.isnan(shape), usual, shape)),
        failures=failures,
        batches=turn,
    )
    model, rows, belief = models.proposed(key, model, _ROWS, count, space, (pending, waiting), fits)
    return rows, belief, ravel_pytree(model.shape)[0]


@contextlib.contextmanager
def _tracing() -> Any:
    with on_the_host(True), unbatched(True):
        yield


def _no_shape(space: Space) -> np.ndarray:
    """As many NaNs as a `Shape` has numbers."""
    return np.full(space.dim + process.TERMS + 2, np.nan)


def _padded(rows: np.ndarray, length: int) -> np.ndarray:
    return np.concatenate([rows, np.zeros((length - len(rows), *rows.shape[1:]))])


def _compromise(rng: np.random.Generator, values: np.ndarray) -> np.ndarray:
    """The largest weighted objective, and a little of their sum."""
    is_sound = np.isfinite(values).all(1)
    if not is_sound.any():
        return np.full(len(values), np.nan)
    least, usual = np.quantile(values[is_sound], [0, 0.5], axis=0)
    weights = rng.dirichlet(np.ones(len(least))) / np.where(usual > least, usual - least, 1)
    with np.errstate(all="ignore"):
        weighted = (values - least) * weights
        return np.where(is_sound, weighted.max(1) + 0.05 * weighted.sum(1), np.nan)


def _near_the_best(rng: np.random.Generator, x: np.ndarray, space: Space) -> np.ndarray:
    """The rows for the model, nearest first, of some that are sorted from the best.

    Too many are thinned to one in each cell of a grid of random fineness. So the model looks at every scale,
    even after a search has spent thousands of trials in one spot.
    """
    shares = (x - x[0]) / np.where(space.width > 0, space.width, 1)
    shares = shares if space.choice is None else np.where(space.choice, shares != 0, shares)
    rows = np.arange(len(x))
    if len(x) > POINTS:
        cells = np.floor(shares / 10 ** rng.uniform(-6, -1) + 0.5) @ rng.random(space.dim)
        rows = np.unique(cells, return_index=True)[1]
    return rows[np.lexsort((rows, (shares[rows] ** 2).sum(1)))[:POINTS]]


def _uniform(rng: np.random.Generator, count: int, space: Space) -> Any:
    return space.centre + space.width * (rng.random((count, space.dim)) - 0.5)


def _bred(rng: np.random.Generator, x: np.ndarray, count: int, space: Space) -> np.ndarray:
    """Some variables of a leading row move by the difference of two good ones, or are drawn afresh."""
    parent = x[(min(len(x), _PARENTS) * rng.random(count) ** 3).astype(int)]
    first, second = x[rng.integers(min(len(x), 4 * _PARENTS), size=(2, count))]
    chances, (rate, factor) = rng.random(parent.shape), rng.random((2, count, 1))
    moved = np.where(
        chances <= np.maximum(rate, chances.min(1, keepdims=True)), parent + factor * (first - second), parent
    )
    is_redrawn = (moved < space.low) | (moved > space.high) | (rng.random(parent.shape) < 0.3 / space.dim)
    return np.where(is_redrawn, _uniform(rng, count, space), moved)
