"""An algorithm's moves as programs of their own, which go through the runs that they are due in one by one.

A *slab* holds a fixed number of runs, however many a job has, so one program serves all jobs. A run is a row
of its buffers, and programs change rows in place.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite import jax_private
from evojax_suite.core.guest import isolated
from evojax_suite.core.moves import COMMON, GIVEN, Entries, Move, Step
from evojax_suite.core.trees import size_in_bytes
from evojax_suite.engine.compiler import Source, Workshop
from evojax_suite.engine.digest import Digest, digest, settings, signature
from evojax_suite.engine.plan import SLAB_RUNS
from evojax_suite.engine.rows import Rows
from evojax_suite.kernels.batching import unbatched

_MOST_BYTES = 2**24
# In one kernel, products are plain loops. With more numbers in an array, XLA's own kernels are faster.
_MOST_IN_ONE_KERNEL = 2048

Slab = dict[str, list[Any]]
"""Each entry's buffers. One that no move has used yet is left out."""


class Moves:
    """How the entries of one kind of job are packed, and the programs that change them."""

    def __init__(self, moves: list[Move], state: Entries, inputs: Entries, word: Any, sharding: Any) -> None:
        """`state` and `inputs` have the shapes of an `Agenda`'s. `word` is as for `Rows`."""
        self._moves, self._sharding, self._shapes = moves, sharding, state | inputs
        self.rows = {name: Rows(entry, word) for name, entry in self._shapes.items()}
        fitting = _MOST_BYTES // size_in_bytes((state, inputs[GIVEN]))
        self.capacity = min(SLAB_RUNS, 1 << max(fitting.bit_length() - 1, 0))
        self.is_small = self.capacity == SLAB_RUNS
        """Whether the arrays are so small that code which seldom runs need not be optimised."""
        self._inputs = [*inputs]
        self._codes: dict[str, Digest] = {}
        self._uses: dict[str, tuple[list[str], list[str]]] = {}
        """For each program, the entries that it may change, and those that it only reads."""
        for move in moves:
            for name in (COMMON, GIVEN, *move.uses):
                names = self._uses.setdefault(move.program, ([], []))[name not in state]
                names += [name] * (name not in names)

    def __contains__(self, program: str) -> bool:
        return program in self._uses

    def inputs(self, step: str) -> list[str]:
        """The entries that the moves of "init" or "tell" only read."""
        return self._inputs if step == "init" else [GIVEN]

    def shapes(self, entry: str) -> list[jax.ShapeDtypeStruct]:
        """Of its buffers in a slab."""
        return self.rows[entry].shapes(self.capacity, self._sharding)

    def spans(self, runs: int) -> list[slice]:
        """Each slab's share of so many runs."""
        return [slice(first, first + self.capacity) for first in range(0, runs, self.capacity)]

    def padded(self, tree: Any, xp: Any) -> Any:
        """Arrays of some runs, with as many rows as a slab."""
        return jax.tree.map(
            lambda a: xp.pad(a, [(0, self.capacity - len(a))] + [(0, 0)] * (a.ndim - 1)), tree
        )

    def play(self, slab: Slab, due: Array, programs: Workshop, before: Callable[[str], Any] | None) -> None:
        """Make all the moves that are `due`. That uses up buffers, so `before` is told of each entry."""
        while bits := int(np.bitwise_or.reduce(np.asarray(due))):
            name = self._moves[(bits & -bits).bit_length() - 1].program
            call, (changed, read), buffers = programs[name].call, self._uses[name], []
            for entry in changed:
                if entry not in slab:
                    slab[entry] = jax.device_put(self.rows[entry].zeros(self.capacity), self._sharding)
                if before is not None:
                    before(entry)
                buffers += slab[entry]
            for entry in read:
                buffers += slab[entry]
            due, *buffers = call(due, *buffers)
            for entry in changed:
                count = len(slab[entry])
                slab[entry], buffers = buffers[:count], buffers[count:]

    def source(self, program: str) -> Source:
        """It takes what is due and the entries that it uses, and returns all but those that it only reads."""
        due = jax.ShapeDtypeStruct((self.capacity,), np.int32, sharding=self._sharding)
        uses, names = self._uses[program], tuple(move.name for move in self._moves)
        changed, read = ([*map(self.shapes, each)] for each in uses)
        if program not in self._codes:
            self._codes[program] = digest(names, signature([[*map(self._shapes.get, each)] for each in uses]))
        code = digest(settings(), self._codes[program])
        is_seldom = all(move.is_seldom for move in self._moves if move.program == program)
        effort = "least" if is_seldom and self.is_small else "small"
        donated = slice(1 + sum(map(len, changed)))
        return Source(functools.partial(self._whole, program), (due, changed, read), code, effort, donated)

    def _whole(self, program: str, *buffers: Any) -> Any:
        own = {1 << place: move for place, move in enumerate(self._moves) if move.program == program}
        runs = np.arange(self.capacity, dtype=np.int32)

        def next_run(due: Array) -> Array:
            return jnp.where(due & -due & sum(own) != 0, runs, self.capacity).min()

        def moved(run: Array, all_due: Array, rows: Any, inputs: Any) -> Any:
            due = _row(run, all_due)
            for bit, move in own.items():
                is_next = due & -due == bit
                due = jnp.where(is_next, due - bit, due)
                for step in move.steps:
                    due, rows = self._made_if(is_next, step, program, due, rows, inputs)
            return next_run(all_due := _with_row(run, all_due, due)), all_due, rows

        def all_runs(due: Array, changed: Any, read: Any) -> Any:
            def one_run(loop: Any) -> Any:
                run, due, changed = loop
                rows = _each(_row, run, (changed, read))
                after, due, rows = jax_private.as_one_step(moved, run, due, *rows)
                return after, due, _each(_with_row, run, changed, rows)

            first = jnp.int32(0)  # to find that it has nothing due costs less than to look for one that has
            if jax.__version_info__ < (0, 11):  # see `as_one_kernel`
                leaves = jax.tree.leaves((due, changed, read))
                first = jnp.minimum(
                    first, sum((leaf[(0,) * leaf.ndim] > 0).astype(np.int32) for leaf in leaves)
                )
            return lax.while_loop(lambda loop: loop[0] < self.capacity, one_run, (first, due, changed))[1:]

        with unbatched(True):
            marked = functools.partial(
                jax_private.as_one_kernel, all_runs, _MOST_IN_ONE_KERNEL, self.capacity
            )
            return isolated(marked)(*buffers)

    def _made_if(self, is_next: Array, step: Step, program: str, due: Array, rows: Any, inputs: Any) -> Any:
        """Only whole rows go into a branch. XLA would write out every array that did."""
        changed, read = self._uses[program]

        def entries() -> Entries:
            return {
                name: self.rows[name].read(each)
                for name, each in zip(changed + read, rows + inputs, strict=True)
            }

        def made() -> Any:
            old = entries()
            new, rest = step.make(old, due, True)
            pairs = zip(changed, rows, strict=True)
            return rest, [
                self.rows[name].written(new.get(name, old[name]), each, old[name]) for name, each in pairs
            ]

        applies = is_next if step.when is None else is_next & step.when(entries())
        return lax.cond(applies, made, lambda: (due, rows))


def _each(function: Callable[..., Array], run: Array, *trees: Any) -> Any:
    """`function` of the run and of each leaf, in few steps."""

    def some(run: Array, group: list[Any]) -> list[Array]:
        return [function(run, *leaves) for leaves in group]

    leaves, few = [*zip(*map(jax.tree.leaves, trees), strict=True)], jax_private.FEW_STEPS
    groups = (jax_private.as_one_step(some, run, leaves[at : at + few]) for at in range(0, len(leaves), few))
    return jax.tree.unflatten(jax.tree.structure(trees[0]), [leaf for group in groups for leaf in group])


def _row(run: Array, buffer: Array) -> Array:
    return lax.dynamic_index_in_dim(buffer, run, keepdims=False, allow_negative_indices=False)


def _with_row(run: Array, buffer: Array, row: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(buffer, row[None], run, 0, allow_negative_indices=False)
