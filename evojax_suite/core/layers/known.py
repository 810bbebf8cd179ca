"""Earlier evaluations in a run: they take the places of an algorithm's first rows, and cost nothing."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from evojax_suite.core.known import Seeds
from evojax_suite.core.score import Population, Score
from evojax_suite.core.state import Known, Run, bounded_constraints, total_violation
from evojax_suite.core.trees import select


def scored_seeds(seeds: Seeds, sign: Array) -> Known:
    """As the algorithm's `start` sees them."""
    present = jnp.arange(len(seeds.x)) < seeds.count
    score = Score.of(sign * seeds.values, total_violation(seeds.constraints), present)
    return Known(
        rows=Population(x=seeds.x, score=score),
        constraints=None if seeds.constraints is None else bounded_constraints(seeds.constraints),
        seeds=seeds.count,
        given=present[:0],
    )


def seeded_rows(run: Run, x: Array, wanted: Array | bool) -> tuple[Run, Array, Array | bool]:
    """The run, the next rows with known points in their places, and which rows still need values."""
    if run.known is None:
        return run, x, wanted
    places = _places(run, len(x))
    given = (places < run.known.seeds) & wanted
    x = select(given, run.known.rows.x[places], x)
    return replace(run, known=replace(run.known, given=given)), x, wanted & ~given


def seeded_scores(run: Run, score: Score) -> tuple[Run, Score]:
    """The run's constraint values and the batch's scores, with those of the known points filled in."""
    if (known := run.known) is None:
        return run, score
    places = _places(run, len(known.given))
    if run.constraints is not None and known.constraints is not None:
        run = run.with_constraints(select(known.given, known.constraints[places], run.constraints))
    return run, select(known.given, known.rows.score[places], score)


def _places(run: Run, rows: int) -> Array:
    assert run.known is not None
    return jnp.minimum(run.generation, len(run.known.rows)) * rows + jnp.arange(rows, dtype=jnp.int32)
