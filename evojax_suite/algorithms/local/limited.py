"""A descent's Hessian in limited memory: L-BFGS, from a diagonal and the last few steps.

Equation numbers are those of Nocedal and Wright (2006), "Numerical optimization". Variables are measured in
their ranges. The diagonal is learnt too (Gilbert and Lemaréchal 1989, "Some numerical experiments with
variable-storage quasi-Newton algorithms", eq. 4.9), so that badly scaled variables use up no memory.
"""

from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from evojax_suite.algorithms.local import subproblem
from evojax_suite.algorithms.local.line_search import Lesson
from evojax_suite.algorithms.local.subproblem import Program, Step
from evojax_suite.core import differences
from evojax_suite.core.differences import Stencil
from evojax_suite.core.space import Space
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels import quadratic
from evojax_suite.kernels.linalg import cholesky_or_identity, invert_lower, matmul

# Under constraints, each pair is two more unknowns in every Newton step of the quadratic program.
_MOST_UNDER_CONSTRAINTS = 20
_MOST_GROWTH = 10


def usual_memory(dim: int, constrained: bool) -> int:
    """How many steps to keep: nearly as good as a full matrix at 200 variables, and then no more numbers."""
    return min(max(26_000 // dim, 8), _MOST_UNDER_CONSTRAINTS if constrained else 128, 2 * dim)


@pytree
class Limited:
    steps: Array
    changes: Array
    """The pairs s and y as rows, the latest last. Unused ones are zeros."""
    diagonal: Array
    """Of the first inverse Hessian. 0 for the variables that have no gradient."""

    bends: ClassVar[bool] = True
    basis: ClassVar[None] = None
    patience: ClassVar[int] = 0

    @classmethod
    def fresh(cls, space: Space, memory: int) -> Self:
        """With room for so many pairs."""
        pairs = jnp.zeros((memory, space.dim), space.dtype)
        return cls(steps=pairs, changes=pairs, diagonal=differences.free(space).astype(space.dtype))

    def stencil(
        self, old: Stencil, x: Array, noise: Array, central: Array, whiten: Array, space: Space
    ) -> Stencil:
        """For values with this much noise. It is never whitened."""
        least = 2 * jnp.sqrt(noise * self.diagonal) * space.width
        return differences.along_axes(
            old, x, differences.usual_steps(x, least, central, space), central, space
        )

    def slopes(self, stencil: Stencil, centre: Array, space: Space) -> Array:
        """The gradient, with the constraints' beneath it."""
        return differences.slopes(stencil, centre, space)

    def learnt(self, lesson: Lesson, space: Space) -> Self:
        """With one more pair, if that shows curvature."""
        free, d = self.diagonal > 0, self.diagonal
        s, y = lesson.step, lesson.change * space.width * free
        sy, ydy, sbs = jnp.sum(s * y), jnp.sum(d * y**2), jnp.sum(s**2 / d, where=free)
        is_curved = sy > space.eps**0.4 * jnp.maximum(jnp.sqrt(ydy * sbs), lesson.is_constrained * sbs)
        felt = jnp.where(s != 0, y**2 / sy, 0)  # a variable that a bound has held has shown no curvature
        own = jnp.sum(d * felt) / d * jnp.maximum(1 - s**2 / d / sbs, space.eps) + felt
        # Of the two usual sizes, sᵀs / sᵀy is the larger. A line search soon cuts a step that is too long.
        own *= sy / sbs / jnp.sum(d * felt)
        kept = replace(
            self,
            steps=jnp.vstack([self.steps[1:], s]),
            changes=jnp.vstack([self.changes[1:], y]),
            diagonal=jnp.where(free, jnp.minimum(1 / own, _MOST_GROWTH * d), 0),
        )
        # Where it shows none, only the line search tells how long steps may be.
        growth = jnp.where(sbs > 0, jnp.clip(4 * lesson.length, 0.1, _MOST_GROWTH), 1)
        steepness = jnp.sqrt(jnp.sum((d * lesson.slopes[0] * space.width) ** 2))
        growth = jnp.where(lesson.is_first & (steepness > 0), 1 / steepness, growth)
        return select(is_curved, kept, replace(self, diagonal=growth * d))

    def within_bounds(self, x: Array, gradient: Array, space: Space, needed: Array | bool) -> Step:
        """The step without constraints."""
        unit, bounds, stiffer, softer = self._scaled(x, space)
        z = quadratic.in_a_box(gradient * unit, stiffer, softer, bounds, needed)
        return subproblem.unconstrained(z, z * unit, jnp.sum(gradient * unit * z))

    def program(self, x: Array, slopes: Array, space: Space, needed: Array | bool) -> Program:
        """For the step with them."""
        unit, (low, high), stiffer, softer = self._scaled(x, space)

        def solve(gradient: Array, normals: Array, room: Array) -> tuple[Array, Array]:
            bounds = jnp.append(low, -jnp.inf), jnp.append(high, jnp.inf)
            u, v = (jnp.pad(each, ((0, 0), (0, 1))) for each in (stiffer, softer))
            if len(room) <= 2 * space.dim:
                return quadratic.in_a_polyhedron(gradient, u, v, normals, room, bounds, needed)
            # No more than D can bind, so the farthest are left to the next step.
            size = jnp.sqrt(jnp.sum(normals**2, 1))
            near = lax.top_k(jnp.where(size > 0, -room / size, -jnp.inf), 2 * space.dim)[1]
            z, multipliers = quadratic.in_a_polyhedron(
                gradient, u, v, normals[near], room[near], bounds, needed
            )
            return z, jnp.zeros_like(room).at[near].set(multipliers)

        return Program(slopes * unit[None], solve, lambda z: z * unit)

    def is_ill_conditioned(self, space: Space) -> Array:
        """It cannot tell."""
        return jnp.bool_(False)

    def total(self) -> Array:
        """Finite if all of it is."""
        return self.diagonal.sum() + self.steps[-1].sum() + self.changes[-1].sum()

    def _scaled(self, x: Array, space: Space) -> tuple[Array, tuple[Array, Array], Array, Array]:
        """Units in which the diagonal is 1; the bounds in them; and U, V in B = I + UᵀU - VᵀV (eq. 7.24)."""
        root = jnp.sqrt(self.diagonal)
        unit, s, y = (
            root * space.width,
            jnp.where(root[None] > 0, self.steps / root[None], 0),
            self.changes * root[None],
        )
        dots = matmul(s, y.T)
        own = jnp.sqrt(jnp.where(jnp.diag(dots) > 0, jnp.diag(dots), 1))
        stiffer, lower = y / own[:, None], jnp.tril(dots, -1) / own[None]
        middle = matmul(s, s.T) + matmul(lower, lower.T)
        middle += jnp.diag(10 * jnp.finfo(x.dtype).eps * jnp.diag(middle) + (jnp.diag(middle) == 0))
        softer = matmul(invert_lower(cholesky_or_identity(middle)), s + matmul(lower, stiffer))
        low, high = (
            jnp.where(unit > 0, (space.low - x) / unit, -1),
            jnp.where(unit > 0, (space.high - x) / unit, 1),
        )
        return unit, (low, high), stiffer, softer
