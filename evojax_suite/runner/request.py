"""A call of `minimize` once its arguments are checked: the job, and what only Python can hold."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from evojax_suite.core import known as knowns
from evojax_suite.core.known import Evaluations
from evojax_suite.core.objective import KINDS, Functions, evaluate
from evojax_suite.core.space import Space
from evojax_suite.engine.steps import Job
from evojax_suite.evaluate.host import Host


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """The fields from `progress` on are the keywords of `minimize`."""

    job: Job
    """As yet without an objective or seeds."""
    functions: Functions
    space: Space
    """With the choices' options, which the job's lacks."""
    known: Evaluations | None
    keeps_calls: bool
    progress: bool | None
    callback: Callable[[Any], Any] | None
    checkpoint: Any
    checkpoint_every: float | None
    devices: Any
    seconds: float | None

    @property
    def hosted(self) -> bool:
        """Whether the functions are called from Python."""
        return is_hosted(self.functions)

    def completed(self, limits_at: Callable[[str, Evaluations], Any] | None = None) -> Evaluations | None:
        """`known`, with any constraint values that it lacks. By default the functions are JAX's."""
        known, kinds = self.known, self.functions.limits
        if known is None or not len(known.x):
            return None
        for kind in KINDS:
            if getattr(known, kind) is not None and kind not in kinds:
                known = dataclasses.replace(known, **{kind: None})  # they were an earlier job's
            elif getattr(known, kind) is None and kinds.get(kind) is True:
                raise ValueError(
                    f"with {kind}=True, known needs their values too: "
                    "(points, values, constraints, equalities)"
                )
            elif getattr(known, kind) is None and kind in kinds:
                known = dataclasses.replace(known, **{kind: (limits_at or self._traced_limits)(kind, known)})
        return known

    def seeded(self, job: Job, known: Evaluations | None) -> Job:
        """The job, beginning from these evaluations."""
        if known is None:
            return job
        objectives = job.objectives or max(2, known.values.shape[1])
        seeds = knowns.seeds(known, job.space, job.maximize, objectives, self.functions.tolerance)
        return dataclasses.replace(job, known=seeds, objectives=objectives)

    def _traced_limits(self, kind: str, known: Evaluations) -> Any:
        points = self.space.as_points(known.x.astype(self.space.dtype))
        with jax.transfer_guard("allow"):
            values = evaluate(Functions(lambda x: 0.0, self.functions.limits[kind]), points, None)[1]
        return values if isinstance(values, jax.core.Tracer) else jax.device_get(values)


def is_hosted(functions: Functions) -> bool:
    """Whether any of them is a host function, which makes them all so."""
    return any(isinstance(function, Host) for function in (functions.fun, *functions.limits.values()))
