"""A JAX function that is given `data`."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_suite.core.answer import Answer
from evojax_suite.core.task import Task
from evojax_suite.engine.digest import signature
from evojax_suite.engine.search import Search
from evojax_suite.evaluate.evaluator import Pause
from evojax_suite.evaluate.feed import Feed, as_arrays
from evojax_suite.evaluate.traced import Traced, narrowed


class Fed(Traced):
    """Python hands each item to the compiled function. Items of another shape compile it again."""

    def __init__(self, task: Task) -> None:
        self._feed = Feed(task.data)
        super().__init__(task, _stand_in(first := _operands(self._feed.first)))
        self._form = _form(first)
        self._others: dict[Any, Search] = {}

    def search(self, devices: Any, stepwise: bool) -> Search:
        self._devices = devices
        return super().search(devices, stepwise)

    def answer(self, search: Search, deadline: float, pause: Pause) -> tuple[Any, ...]:
        answer = None
        for item, runs in self._feed.items(search):  # one, unless the runs have fallen out of step
            new = self._answer_to(search, _operands(item))
            answer = new if answer is None else _merged(runs, new, answer)
        return (answer,)

    def _answer_to(self, search: Search, item: Any) -> Answer:
        if (form := _form(item)) != self._form and form not in self._others:
            task = Traced(self._given, _stand_in(item)).completed(self._devices)[0]
            if signature(task.search) != signature(search.task.search):
                raise ValueError(
                    f"data's items differ in shape, and so does what fun returns for them: {form[1]} follow "
                    f"{self._form[1]}; give items of one shape, or an aux that does not depend on it"
                )
            self._others[form] = search.with_task(task)
        return self._others.get(form, search).evaluate_for(search, jax.tree.leaves(item))


def within_a_trace(task: Task) -> Traced:
    """All the items become part of the caller's program."""
    data = task.data
    if isinstance(data, list | tuple) and data:
        if len({_form(as_arrays(item)) for item in data}) > 1:
            raise ValueError("inside jit, vmap or scan, all of data's items must have the same shapes")
        stack = jnp.stack if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(data)) else np.stack
        stacked = jax.tree.map(lambda *leaves: stack(leaves), *map(as_arrays, data))
    elif isinstance(data, jax.Array | np.ndarray) and data.shape[:1] not in ((), (0,)):
        stacked = data
    else:
        raise ValueError(
            "inside jit, vmap or scan, data must be a list or an array with at least one item: an iterator "
            "needs Python between generations"
        )
    return Traced(replace(task, supply=np.int32(len(data))), stacked, is_stack=True)


def _operands(item: Any) -> Any:
    return jax.tree.map(narrowed, as_arrays(item))


def _form(item: Any) -> Any:
    leaves, structure = jax.tree.flatten(item)
    return structure, tuple(f"{leaf.dtype}{[*leaf.shape]}" for leaf in leaves)


def _stand_in(item: Any) -> Any:
    """A checkpoint knows the function by its values on this, which a loader's shuffling does not change."""

    def like(leaf: Any) -> Any:
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        # Varied, for a loss that standardises; and 1 or 0, which suit a mask, a label or an index.
        places = np.arange(1, leaf.size + 1).reshape(leaf.shape)
        is_real = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return np.asarray(places**2 * 0.618 % 1 if is_real else places % 2).astype(leaf.dtype)

    return jax.tree.map(like, item)


def _merged(runs: np.ndarray, new: Answer, old: Answer) -> Answer:
    return jax.tree.map(lambda a, b: np.where(runs, a.T, b.T).T, *jax.device_get((new, old)))
