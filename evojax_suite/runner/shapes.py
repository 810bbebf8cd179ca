"""What a job's search looks like from outside: its arrays' shapes, and a digest of its code."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import holds_foreign_code
from evojax_suite.core.trees import flattened
from evojax_suite.runner.job import Job, share_of
from evojax_suite.storage import cache
from evojax_suite.storage.digest import Digest, digest, settings, signature


class Shapes(NamedTuple):
    """Of one run."""

    code: Digest
    carry: Any
    question: Any
    result: Any


def shapes_of(job: Job) -> Shapes:
    """The library's own algorithms are known by name, and traced once. A user's code is traced each time."""
    search = jax.tree.map(plain_shape, job.search)
    name = digest("shapes", settings(), jax.sharding.get_abstract_mesh(), signature(search))
    if holds_foreign_code(search.optimizer):
        return _traced(search)
    if (shapes := cache.recall(name) or cache.load(cache.entry(name))) is None:
        shapes = _traced(search) if name.owners else Shapes(name, *jax.eval_shape(_outputs, search))
        cache.store(cache.entry(name), lambda: shapes)
    cache.remember(name, shapes)
    return shapes


def plain_shape(array: Any) -> jax.ShapeDtypeStruct:
    """An array's shape and type, wherever it lies."""
    kind = jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def leading_shapes(job: Job) -> Any:
    """Of the arguments that the algorithm passes to the objective."""
    if type(job.optimizer).objective_args is Optimizer.objective_args:
        return ()
    return shapes_of(dataclasses.replace(job, objectives=job.objectives or 2)).question[1]


def _outputs(job: Job) -> tuple[Any, Any, Any]:
    job = share_of(job, 0)
    carry = job.begin(np.int32(0))
    return carry, job.question(carry.state), job.conclude(carry)


def _traced(search: Job) -> Shapes:
    def every_step(job: Job, index: Any) -> Any:
        job = share_of(job, index)
        carry = job.begin(index)
        rows = jax.numpy.zeros((len(carry.state.x), *carry.state.sign.shape), carry.state.x.dtype)
        return carry, job.question(carry.state), job.conclude(carry), job.learn(carry, rows, rows)

    function, leaves = flattened(every_step, search, np.int32(0))
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*leaves)
    return Shapes(digest(settings(), jax.sharding.get_abstract_mesh(), jaxpr), *shapes[:3])
