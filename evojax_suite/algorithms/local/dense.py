"""A descent's Hessian as a full matrix: BFGS. Equation numbers are those of Nocedal and Wright (2006).

Its inverse is carried as a factor R, with H = R Rᵀ, so it stays positive definite, and float32 reaches
conditions of 1e12. A step is R z, so in z the quadratic program is a projection.

Away from bounds and constraints, differences are taken along the columns of R. The curvature is about 1 along
each, so one step length suits them all (Brent 1973, "Algorithms for minimization without derivatives",
ch. 7), and ill-conditioning costs no accuracy.
"""

from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from evojax_suite.algorithms.local import subproblem
from evojax_suite.algorithms.local.line_search import Lesson
from evojax_suite.algorithms.local.subproblem import Program, Step
from evojax_suite.core import differences
from evojax_suite.core.differences import Stencil
from evojax_suite.core.space import Space
from evojax_suite.core.trees import pytree, select
from evojax_suite.kernels.linalg import matmul, small_matmul
from evojax_suite.kernels.projection import nearest

# So many variables at their bounds undo what an oversized H gains.
_MANY = 8


@pytree
class Dense:
    factor: Array
    inverse: Array
    """R and its inverse, with zeros for the variables that have no gradient."""

    bends: ClassVar[bool] = False
    """Whether its line searches go on along a bound that they meet."""

    @classmethod
    def fresh(cls, space: Space) -> Self:
        """With every variable in units of its range."""
        free = differences.free(space)
        return cls(
            factor=jnp.diag(jnp.where(free, space.width, 0)),
            inverse=jnp.diag(jnp.where(free, 1 / space.width, 0)),
        )

    @property
    def basis(self) -> Array | None:
        """The directions of a whitened stencil."""
        return self.factor

    def stencil(
        self, old: Stencil, x: Array, noise: Array, central: Array, whiten: Array, space: Space
    ) -> Stencil:
        """For values with this much noise. Along R's columns if `whiten` and the bounds allow it."""
        free, factor = differences.free(space), abs(self.factor)
        step, width = 2 * jnp.sqrt(noise), jnp.where(free, space.width, 1)
        least = step / jnp.sqrt(jnp.sum(self.inverse**2, 0) + (~free))
        axial = differences.along_axes(
            old, x, differences.usual_steps(x, least, central, space), central, space
        )
        reach = (factor / width[:, None]).max(0)
        felt = (factor / (space.eps * jnp.maximum(abs(x), space.eps * width))[:, None]).max(0)
        steps = jnp.where(free, jnp.minimum(jnp.maximum(step, 8 / felt), 0.01 / reach), 0)
        fits = (factor * steps[None]).max(1) <= jnp.minimum(x - space.low, space.high - x)
        whitened = replace(axial, offsets=jnp.stack([steps, -steps]), whitened=jnp.bool_(True))
        return select(whiten & fits.all(), whitened, axial)

    def slopes(self, stencil: Stencil, centre: Array, space: Space) -> Array:
        """The gradient, with the constraints' beneath it."""
        found = differences.slopes(stencil, centre, space)
        return jnp.where(stencil.whitened, small_matmul(found, self.inverse), found)

    def learnt(self, lesson: Lesson, space: Space) -> Self:
        """After the damped BFGS update of the Lagrangian's Hessian (procedure 18.2)."""
        s, y = lesson.step, matmul(lesson.change, self.factor)
        ss, sy = jnp.sum(s**2), jnp.sum(s * y)
        flatter = jnp.where((sy > 0) & ~lesson.is_constrained, jnp.clip(ss / sy, 1, 4), 1)
        # Bounds bend a full step that is far too long, and a short part of it then points the wrong way. So
        # among many, H shrinks to the curvature that it meets (Oren and Luenberger 1974).
        is_hemmed_in = (lesson.held >= _MANY) & ~lesson.is_constrained
        steeper = jnp.where((sy > ss) & (ss > 0) & is_hemmed_in, sy / ss, 1)
        y, sy = y / steeper, sy / steeper
        theta = jnp.where(sy < 0.2 * ss, 0.8 * ss / (ss - sy), 1)  # eq. 18.15
        y = theta * y + (1 - theta) * s
        sy = jnp.sum(s * y)
        # Eq. 6.17, as R ← R (I + s vᵀ).
        v = jnp.where(ss > 0, s / (jnp.sqrt(sy) * jnp.sqrt(ss)) - y / sy, 0)
        factor = self.factor + matmul(self.factor, s)[:, None] * v[None]
        shrink = jnp.where(ss > 0, jnp.sqrt(sy / ss), 0)
        inverse = self.inverse - s[:, None] * (matmul(v, self.inverse) * shrink)[None]

        # BFGS soon corrects an H that is too large, and only slowly one that is too small. So H begins large
        # where line searches are exact, and grows where the function is flatter than it says (Al-Baali 1998).
        steepness = jnp.sqrt(jnp.sum(matmul(lesson.slopes[0], factor) ** 2))
        ranges = jnp.where(jnp.any(lesson.slopes[1:] != 0), 1, 100)  # that the first full step crosses
        unit = jnp.sqrt(jnp.where(lesson.is_first & (steepness > 0), steepness / ranges, steeper / flatter))
        return replace(self, factor=factor / unit, inverse=inverse * unit)

    def within_bounds(self, x: Array, gradient: Array, space: Space, needed: Array | bool) -> Step:
        """The step without constraints."""
        gradient = matmul(gradient, self.factor)
        z, _ = nearest(-gradient, *self._bounds(x, space), needed)
        return subproblem.unconstrained(z, matmul(self.factor, z), jnp.sum(gradient * z))

    def program(self, x: Array, slopes: Array, space: Space, needed: Array | bool) -> Program:
        """For the step with them."""

        def solve(gradient: Array, normals: Array, room: Array) -> tuple[Array, Array]:
            faces, gaps = self._bounds(x, space)
            normals = jnp.vstack([normals, jnp.pad(faces, ((0, 0), (0, 1)))])
            z, multipliers = nearest(-gradient, normals, jnp.concatenate([room, gaps]), needed)
            return z, multipliers[: len(room)]

        return Program(matmul(slopes, self.factor), solve, lambda z: matmul(self.factor, z))

    def is_ill_conditioned(self, space: Space) -> Array:
        """Whether H's condition, as tr(H) tr(H⁻¹) / D², makes an error of √ε as large as the step."""
        width = jnp.where(space.width > 0, space.width, 1)
        traces = jnp.sum((self.factor / width[:, None]) ** 2) * jnp.sum((self.inverse * width[None]) ** 2)
        return traces * space.eps**0.5 > differences.free(space).sum(dtype=space.dtype) ** 2

    @property
    def patience(self) -> int:
        """The iterations that it may take to get going among kinks, or to follow a winding valley."""
        return 3 * len(self.factor) + 150

    def total(self) -> Array:
        """Finite if all of it is. Whatever is not finite in R is not in a step either."""
        return self.inverse.sum()

    def _bounds(self, x: Array, space: Space) -> tuple[Array, Array]:
        return jnp.vstack([self.factor, -self.factor]), jnp.concatenate([space.high - x, x - space.low])
