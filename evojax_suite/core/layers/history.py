"""What `record` keeps: a fixed number of snapshots, however long the run."""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_suite.core import validation
from evojax_suite.core.archive import Archive, leaders
from evojax_suite.core.layers.layer import Layer, reaches
from evojax_suite.core.perturbed import written
from evojax_suite.core.record import Recorder
from evojax_suite.core.result import ParetoResult
from evojax_suite.core.score import Score
from evojax_suite.core.space import own_values
from evojax_suite.core.state import State
from evojax_suite.core.trees import take
from evojax_suite.kernels.batching import cond_any, update_if


@dataclasses.dataclass(frozen=True)
class Recording(Layer):
    """Keeps `State.history`."""

    record: Recorder
    zooms: bool
    """Whether the run may end far short of its last slot. The slots then span half as much, or a quarter, or
    as little as still holds the run, and every second snapshot goes when that span doubles."""

    def begin(self, state: State) -> State:
        state, at, targets = self.inner.begin(state), self.record.at, self.record.targets
        shapes = jax.eval_shape(lambda: self._snapshot(state))
        slots = jax.tree.map(lambda leaf: jnp.zeros((len(at), *leaf.shape), leaf.dtype), shapes)
        hits = None if targets is None else jnp.full(len(targets), -1, np.int32)
        if state.run.known or state.run.elites:  # the run may be over before its first evaluation
            slots = jax.tree.map(lambda kept, first: kept.at[0].set(first), slots, self._snapshot(state))
            if hits is not None and state.noise is None:
                hits = jnp.where(
                    reaches(state.run.best.score, state.sign * targets.astype(state.x.dtype)), 0, hits
                )
        return replace(state, history=slots | ({} if hits is None else {"hits": hits}))

    def tell(self, state: State, score: Score) -> State:
        after, (slots, hits) = self.inner.tell(state, score), _parted(state)
        at, count, multi = self._at(after), after.run.evaluations, self.algorithm.multi
        if self.zooms:
            slots = update_if(at[-1] > self._at(state)[-1], lambda slots: _thinned(slots, at), slots)
        first, due = slots["evaluations"][0] == 0, ~state.done
        slot = jnp.where(first, 0, jnp.sum(at < count))  # every slot needs one before it to be filled from
        if multi or state.run.elites:  # these take long to sum up, and only a slot's last snapshot is kept
            due &= first | after.done | (at[slot] - count < len(after.x))
            snapshot = cond_any(due, lambda: self._snapshot(after), take(slots, 0), costly=multi)
        else:
            snapshot = self._snapshot(after)
        slot = jnp.where(due, slot, len(at))
        slots = jax.tree.map(lambda kept, new: kept.at[slot].set(new, mode="drop"), slots, snapshot)
        hits = hits and {"hits": jnp.where(hits["hits"] < 0, self._hits(state, score, after), hits["hits"])}
        return replace(after, history=slots | hits)

    def result(self, state: State) -> Any:
        slots, hits = _parted(state)
        return replace(self.inner.result(state), history=_filled(slots) | hits)

    def extended(self, state: State, budget: Array) -> State:
        """The snapshots move to the slots of the new `record`."""
        slots, hits = _parted(state)
        return replace(self.inner.extended(state, budget), history=_thinned(slots, self._at(state)) | hits)

    def _at(self, state: State) -> Array:
        at = jnp.asarray(self.record.at)
        if not self.zooms:
            return at
        halvings = jnp.sum(((at[-1] - 1) >> jnp.arange(1, 31, dtype=np.int32)) + 1 >= state.run.evaluations)
        return ((at - 1) >> halvings.astype(np.int32)) + 1

    def _hits(self, before: State, score: Score, after: State) -> Array:
        """The evaluation of this batch that first reached each target, or -1."""
        value = jnp.where(score.feasible, score.value, jnp.inf)
        count = before.run.evaluations + jnp.cumsum(before.live, dtype=np.int32)
        if after.noise is not None:
            value, count = after.noise.bound[None], after.run.evaluations[None]
        reached = value[:, None] <= (before.sign * self.record.targets.astype(value.dtype))[None]
        hit = jnp.where(reached, count[:, None], validation.MAX_COUNT).min(0)
        return jnp.where(hit < validation.MAX_COUNT, hit, -1)

    def _snapshot(self, state: State) -> dict[str, Any]:
        result, run = self.inner.result(state), state.run
        always = {"valid": result.valid} if isinstance(result, ParetoResult) else {}
        known: dict[str, Any] = {}
        if isinstance(result, Archive):
            always = {"coverage": result.coverage, "qd_score": result.qd_score()}
            known, result = always | {"map": result.fun}, leaders(result)
        known |= {name: getattr(result, name) for name in ("evaluations", "fun", "violation")}
        optional = {name: getattr(result, name) for name in ("standard_error", "aux", "carry")}
        known |= {name: value for name, value in optional.items() if value is not None}
        known |= self.algorithm.at(run.generation, state.x.dtype).traces(state.search, run)
        known |= {"x": result.x, "batch": None}
        for name in self.record.fields:
            if name not in known:
                raise ValueError(validation.unknown("record field", name, known))
        if "batch" in self.record.fields:
            known["batch"] = own_values(run.space, written(self.inner.ask(state)[0], run.space))
        return {name: known[name] for name in ("evaluations", *self.record.fields)} | always


def _parted(state: State) -> tuple[dict[str, Any], dict[str, Any]]:
    """The slots, and the hits if there are any."""
    slots = dict(state.history or {})
    return slots, {"hits": slots.pop("hits")} if "hits" in slots else {}


def _filled(slots: dict[str, Any]) -> dict[str, Any]:
    """Each slot that no generation ended in takes the one before it."""
    written = slots["evaluations"] > 0
    return take(slots, lax.cummax(jnp.where(written, jnp.arange(len(written)), 0)))


def _thinned(slots: dict[str, Any], at: Array) -> dict[str, Any]:
    """The last snapshot within each of these counts. One that repeats the slot before it is not written."""
    slots = _filled(slots)
    slots = take(slots, jnp.maximum(jnp.searchsorted(slots["evaluations"], at, "right") - 1, 0))
    counts = slots["evaluations"]
    return slots | {"evaluations": jnp.where(jnp.diff(counts, prepend=0) > 0, counts, 0)}
