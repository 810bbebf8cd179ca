"""Telling the time that goes on compiling from the time that goes on running."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from evojax_suite.engine.compiler import COMPILE_EVENT


@contextlib.contextmanager
def compile_spans() -> Iterator[list[tuple[float, float]]]:
    """The times between which JAX traced, lowered or compiled, after an empty span for now."""
    now = time.time()
    spans = [(now, now)]

    def note(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith(("/jax/core/compile", COMPILE_EVENT)):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(note)
    try:
        yield spans
    finally:
        jax.monitoring.unregister_event_time_span_listener(note)


def covered(spans: list[tuple[float, float]], bridge: bool) -> float:
    """Seconds within any span. A compiled loop is built before it starts, so `bridge` counts the gaps too."""
    starts, ends = np.array(sorted(spans)).T
    reached = np.maximum.accumulate(ends)
    gaps = 0 if bridge else np.maximum(starts[1:] - reached[:-1], 0).sum()
    return float(reached[-1] - starts[0] - gaps)
