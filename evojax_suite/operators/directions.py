"""Reference directions in objective space, and their neighbourhoods."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_suite.core.state import Run
from evojax_suite.kernels import random, ranges, simplex, sine
from evojax_suite.kernels.fusion import fusion_barrier
from evojax_suite.operators.selection import other_than


def reference_directions(population: int, run: Run) -> Array:
    """Evenly spread rows that sum to 1: as many as a lattice allows, up to `population`."""
    return jnp.asarray(_lattice(population, run), run.space.dtype)


def spacing(population: int, run: Run) -> Array:
    """For each of those directions, the angle to the nearest other."""
    rows = _lattice(population, run)
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return jnp.asarray(np.arccos(np.sort(rows @ rows.T)[:, -2]), run.space.dtype)


def neighbourhoods(population: int, size: int, run: Run) -> Array:
    """For each of those directions, the indices of the nearest ones, itself first."""
    rows = _lattice(population, run)
    squares = np.sum(rows**2, 1) - 2 * rows @ rows.T
    return jnp.asarray(np.argsort(squares.round(9), kind="stable")[:, :size], np.int32)


def mates(key: Array, neighbours: Array, local: Array, members: int) -> Array:
    """Two different members for each row of neighbours, as two rows: from it where `local`, else any."""
    first_key, second_key = random.split(key)
    count, size = neighbours.shape
    choices = jnp.where(local, size, members)
    first = random.integers(first_key, (count,), choices)
    drawn = jnp.stack([first, other_than(second_key, [first], choices)])
    return jnp.where(local, neighbours[jnp.arange(count), jnp.minimum(drawn, size - 1)], drawn)


def unit(rows: Array) -> Array:
    """Rows of length 1; a zero row stays zero."""
    shortest = ranges.tiniest(rows.dtype, 0.5)
    return rows / jnp.maximum(jnp.linalg.norm(rows, axis=-1, keepdims=True), shortest)


def squared_chords(a: Array, b: Array) -> Array:
    """Between vectors of length 1 that lie along the first axis; the other axes broadcast.

    Chords stand in for angles between many pairs: a cosine loses small angles, and an arcsine is slow.
    """
    return functools.reduce(jnp.add, ((mine - theirs) ** 2 for mine, theirs in zip(a, b, strict=True)))


def chords_between(a: Array, b: Array) -> Array:
    """The squared chord between the directions of each row of `a` and each of `b`."""
    a, b = fusion_barrier((unit(a).T, unit(b).T))
    return squared_chords(a[:, :, None], b[:, None])


def angle_of(squared_chord: Array) -> Array:
    """The angle that a chord spans."""
    return 2 * jnp.arcsin(jnp.minimum(jnp.sqrt(squared_chord) / 2, 1))


def chord_of(angle: Array) -> Array:
    """The squared chord of an angle; that of a half turn for any wider one."""
    return 4 * sine.ripple(jnp.minimum(angle / (2 * np.pi), 0.5))


def along_and_across(values: Array, directions: Array) -> tuple[Array, Array]:
    """How far values lie along a direction and from its line; the leading axes broadcast."""
    pairs = list(zip(jnp.moveaxis(values, -1, 0), jnp.moveaxis(unit(directions), -1, 0), strict=True))
    along = jnp.asarray(sum(value * share for value, share in pairs))
    return along, jnp.sqrt(sum((value - along * share) ** 2 for value, share in pairs))


def tchebycheff(values: Array, weights: Array) -> Array:
    """The largest weighted objective; the leading axes broadcast."""
    terms = (abs(values[..., m]) * weights[..., m] for m in range(weights.shape[-1]))
    return functools.reduce(jnp.maximum, terms)


def _lattice(population: int, run: Run) -> np.ndarray:
    if population < run.objectives:
        raise ValueError(
            f"population must be at least {run.objectives}, a direction for each objective, got {population}"
        )
    return simplex.lattice(run.objectives, population)
