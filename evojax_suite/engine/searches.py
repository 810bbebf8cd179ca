"""The search that suits a job."""

from typing import Any

from evojax_suite.core.task import Task
from evojax_suite.engine import plan as plans
from evojax_suite.engine.parted import Parted
from evojax_suite.engine.search import Search


def for_jax(task: Task, devices: Any, jaxpr: Any, mesh: Any, stepwise: bool) -> Search:
    """For a function with this jaxpr, whose data may lie on a mesh."""
    plan = plans.for_jax(task, devices, jaxpr, mesh, stepwise)
    return (Parted if plan.parted else Search).within_memory(task, plan)


def for_python(task: Task, devices: Any, is_final: bool) -> Search:
    """For answers from elsewhere. Unless the task `is_final`, only its first rows are compiled for."""
    plan = plans.for_python(task, devices)
    return (Parted if plan.parted else Search).within_memory(task, plan, is_final)
