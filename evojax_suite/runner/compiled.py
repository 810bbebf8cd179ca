"""Runs whose objective is a JAX function: in chunks on a CPU's cores, or sharded over devices."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from evojax_suite.core.trees import join, take
from evojax_suite.runner.programs import Programs


class CompiledWave:
    """One wave of runs at a time. `_chunks` is only ever replaced whole, so it survives an interrupt."""

    def __init__(self, programs: Programs) -> None:
        self._programs, self.size = programs, programs.plan.wave
        self._pool = ThreadPoolExecutor(programs.threads)
        self._indices: list[Any] = []
        self._chunks: list[Any] = []

    def start(self, indices: np.ndarray) -> None:
        self._indices = [self._programs.put(part) for part in self._parts(indices)]
        self._chunks = [self._programs.start(part) for part in self._indices]

    def advance(self, generations: int) -> None:
        # Even one chunk of a fused job goes to a thread, which leaves this one free for Ctrl-C.
        each = self._pool.map if self._programs.plan.fused else map
        self._chunks = list(
            each(self._programs.advance, self._indices, self._chunks, [generations] * self.size)
        )

    def spent(self) -> tuple[np.ndarray, np.ndarray]:
        return join([(self._programs.evaluations(now), self._programs.status(now)) for now in self._chunks])

    def result(self) -> Any:
        return join(list(map(self._programs.result, self._indices, self._chunks)))

    def export(self) -> Any:
        return join(list(map(self._programs.export, self._chunks)))

    def restore(self, carry: Any) -> None:
        self._chunks = list(map(self._programs.restore, self._indices, self._parts(carry)))

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _parts(self, tree: Any) -> list[Any]:
        chunk = self._programs.plan.chunk
        return [take(tree, slice(first, first + chunk)) for first in range(0, self.size, chunk)]
