"""Bringing the states in an older checkpoint up to date. Arrays go by their stored names."""

import numpy as np

Arrays = dict[str, np.ndarray]


def states(stored: Arrays, fresh: Arrays, version: int | None) -> Arrays:
    """`fresh` holds the states of runs that have not begun, as they are today."""
    if version == 1 and any(name.endswith(".plan.stage") for name in stored):
        return _with_new_search(stored, fresh)
    return stored


def _with_new_search(stored: Arrays, fresh: Arrays) -> Arrays:
    """For the first `auto`: a run keeps its best point, history and count, and its search begins anew."""
    state = "states.carry.state." if "states.known" in stored else "states.state."
    stored = _with_answers_counted(stored, state) if "states.known" in stored else stored
    search = state + ("search.search." if f"{state}search.clock.time" in stored else "search.")
    renewed = (search, f"{state}x", f"{state}live", "states.known", "states.values", "states.violation")
    runs = len(stored[f"{state}status"])
    merged = {
        name: stored[name]
        if name in stored and not name.startswith(renewed)
        else np.resize(new, (runs, *new.shape[1:]))
        for name, new in fresh.items()
    }
    left = (merged[f"{state}run.budget"] - merged[f"{state}run.evaluations"]) * (
        merged[f"{state}status"] == 0
    )
    live = merged[f"{state}live"]
    return merged | {f"{state}live": live & (live.cumsum(1) <= left[:, None])}


def _with_answers_counted(stored: Arrays, state: str) -> Arrays:
    """A host function's answers from an unfinished generation go to the count and the best point."""
    stored, answered = {name: array.copy() for name, array in stored.items()}, stored["states.known"].all(2)
    stored[f"{state}run.evaluations"] += answered.sum(1, dtype=np.int32)
    x, value, penalty = (stored[f"{state}run.best.{name}"] for name in ("x", "score.value", "score.penalty"))
    for run, row in np.argwhere(answered):
        rival = (
            stored["states.violation"][run, row],
            stored[f"{state}sign"][run] * stored["states.values"][run, row],
        )
        if np.isfinite(rival).all() and rival < (penalty[run], value[run]):
            (penalty[run], value[run]), x[run] = rival, stored[f"{state}x"][run, row]
    return stored
