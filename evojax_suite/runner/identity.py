"""Which of a job's arguments a checkpoint knows it by."""

import dataclasses
from typing import Any

import jax
import numpy as np

from evojax_suite.core.guest import standard_promotion
from evojax_suite.core.options import Options
from evojax_suite.runner.request import Request
from evojax_suite.storage.digest import of_data


def identity(request: Request, objectives: int, runs: np.ndarray) -> dict[str, Any]:
    """By name, for a refusal to say what differs. A new entry is None unless its argument is given."""
    job, functions, kinds = request.job, request.functions, request.space.kinds
    target = job.target
    if isinstance(target, np.ndarray):  # a host job keeps more of its digits
        with np.errstate(over="ignore"):
            target = target.astype(job.space.dtype)
    return {
        "algorithm": _options(job.optimizer, job.space.dtype),
        "space": of_data((job.space, job.space.layout.shapes)),
        "options of a choice": kinds and kinds.labels,
        "key": of_data(job.key),
        "budget": int(job.budget),
        "runs": of_data(runs),
        "target": of_data(target),
        "maximize": of_data(job.maximize),
        "args": of_data(functions.args),
        "equality_tolerance": functions.tolerance if "equalities" in functions.limits else None,
        "known": request.known and of_data(request.known),
        "record": job.recorder and [sorted(job.recorder.fields), of_data(job.recorder)],
        "record of calls": request.keeps_calls or None,
        "noisy": job.noisy,
        "objectives": objectives,
        "use of host": request.hosted,
    }


def _options(options: Options, dtype: Any) -> list[Any]:
    """Only the options that were changed, so that a release may add others."""

    def summary(field: Any, value: Any) -> Any:
        if isinstance(value, Options):
            return _options(value, dtype)
        if "tunable" not in field.metadata or value is dataclasses.MISSING:
            return of_data(value)
        if callable(value):  # a schedule is known by some of its values
            with standard_promotion(), jax.transfer_guard("allow"):
                return [f"{float(value(np.int32(g))):.4g}" for g in (0, *3 ** np.arange(14))]
        return of_data(jax.tree.map(lambda number: np.asarray(number, dtype), value))

    pairs = {f.name: (summary(f, getattr(options, f.name)), summary(f, f.default)) for f in options._fields()}
    return [type(options).__name__, {name: value for name, (value, usual) in pairs.items() if value != usual}]
