"""The 28 functions of CEC 2013.

Liang, Qu, Suganthan and Hernández-Díaz (2013), "Problem definitions and evaluation criteria for the CEC 2013
special session on real-parameter optimization". Published results come from the organisers' program, so where
it departs from the report this follows the program, and says so.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from evojax_suite.kernels import ranges
from evojax_suite.problems.bbob import pieces
from evojax_suite.problems.cec import assembly, landscapes, sources
from evojax_suite.problems.cec.assembly import Component, apply
from evojax_suite.problems.cec.files import Folder
from evojax_suite.problems.classic import functions as classic
from evojax_suite.problems.problem import Problem

_DIMS = (2, 5, *range(10, 101, 10))


def _oscillate(z: Array) -> Array:
    """T_osz, which this suite applies to the first and last variable only."""
    ends = pieces.oscillate(jnp.stack([z[0], z[-1]]))
    return jnp.concatenate([ends[:1], z[1:-1], ends[1:]])


def _skew(z: Array, asymmetry: float, earlier: Array) -> Array:
    """T_asy. Where z <= 0 the program keeps not z but the vector of one step earlier."""
    ceiling = ranges.largest(z.dtype, 0.5) / 2e4  # keeps values finite; only float32 reaches it
    return jnp.where(z > 0, jnp.minimum(pieces.skew(z, asymmetry), ceiling), earlier)


def _skewed(y: Array, first: Array, second: Array) -> Array:
    return apply(second, _skew(apply(first, y), 0.5, earlier=y))


def ellipsoid(y: Array, first: Array) -> Array:
    return pieces.ellipsoid(_oscillate(apply(first, y)))


def bent_cigar(y: Array, first: Array, second: Array) -> Array:
    return pieces.bent_cigar(_skewed(y, first, second))


def discus(y: Array, first: Array) -> Array:
    return pieces.discus(_oscillate(apply(first, y)))


def different_powers(y: Array, first: Array) -> Array:
    """The program rounds each exponent down to a whole number."""
    z, extra = abs(apply(first, y)), 4 * np.arange(len(y)) // (len(y) - 1)
    terms = z**2
    for step in range(4):
        terms *= jnp.where(extra > step, z, 1)
    return jnp.sqrt(jnp.sum(terms))


def rosenbrock(y: Array, first: Array) -> Array:
    return pieces.rosenbrock(apply(first, 0.02048 * y))


def schaffer_f7(y: Array, first: Array, second: Array) -> Array:
    return pieces.schaffer_f7(_skewed(y, first, second))


def ackley(y: Array, first: Array, second: Array) -> Array:
    z = _skewed(y, first, second)
    # Far out z is so large that every float is whole. The rounding of 2πz keeps the ripples rough there,
    # as in the program; an exact cosine would open a false plateau, lower than all that surrounds it.
    ripples = jnp.mean(jnp.cos(2 * math.pi * z) - 1)
    return -20 * jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(z**2))) - math.e * jnp.expm1(ripples)


def weierstrass(y: Array, first: Array, second: Array) -> Array:
    return landscapes.weierstrass(_skewed(0.005 * y, first, second))


def griewank(y: Array, first: Array) -> Array:
    return classic.griewank(apply(first, 6 * y))


def _rastrigin(z: Array, second: Array) -> Array:
    return pieces.rastrigin(apply(second, _skew(_oscillate(z), 0.2, earlier=z)))


def rastrigin(y: Array, first: Array, second: Array) -> Array:
    return _rastrigin(apply(first, 0.0512 * y), second)


def step_rastrigin(y: Array, first: Array, second: Array) -> Array:
    z = apply(first, 0.0512 * y)
    return _rastrigin(jnp.where(abs(z) > 0.5, jnp.floor(2 * z + 0.5) / 2, z), second)


def schwefel(y: Array, first: Array) -> Array:
    return landscapes.schwefel(apply(first, 10 * y))


def katsuura(y: Array, first: Array) -> Array:
    return pieces.katsuura(apply(first, 0.05 * y))


def lunacek(y: Array, signs: Array, second: Array) -> Array:
    offset = 0.2 * signs * y
    return pieces.lunacek(offset, apply(second, offset))


def griewank_rosenbrock(y: Array) -> Array:
    """The program discards this function's rotation."""
    return landscapes.griewank_rosenbrock(0.05 * y)


def schaffer_f6(y: Array, first: Array, second: Array) -> Array:
    return landscapes.schaffer_f6(_skewed(y, first, second))


def _maps(formula: Callable[..., Array], shift: np.ndarray, rotations: np.ndarray | None) -> list[np.ndarray]:
    """The formula's arguments, from the report's M₁, M₂ and Λ. Without rotations they are diagonals."""
    m1, m2 = [np.eye(len(shift))] * 2 if rotations is None else rotations
    mild, strong = (np.diag(pieces.conditioning(alpha, len(shift))) for alpha in (10, 100))
    maps = []
    if formula in (ellipsoid, discus, different_powers, rosenbrock):
        maps = [m1]
    elif formula in (bent_cigar, schaffer_f6):
        maps = [m1, m2]
    elif formula in (schaffer_f7, ackley, weierstrass):
        maps = [m1, m2 @ mild]
    elif formula in (rastrigin, step_rastrigin):
        maps = [m1, m1 @ mild @ m2]
    elif formula in (griewank, schwefel):
        maps = [(strong if formula is griewank else mild) @ m1]
    elif formula in (katsuura, lunacek):
        maps = [m2 @ strong @ m1]
    signs = [np.where(shift < 0, -1.0, 1.0)] if formula is lunacek else []
    return signs + [np.diag(m) if rotations is None else m for m in maps]


_BASIC: dict[int, Callable[..., Array]] = {
    1: pieces.sphere,
    2: ellipsoid,
    3: bent_cigar,
    4: discus,
    5: different_powers,
    6: rosenbrock,
    7: schaffer_f7,
    8: ackley,
    9: weierstrass,
    10: griewank,
    11: rastrigin,
    12: rastrigin,
    13: step_rastrigin,
    14: schwefel,
    15: schwefel,
    16: katsuura,
    17: lunacek,
    18: lunacek,
    19: griewank_rosenbrock,
    20: schaffer_f6,
}

# Each component's formula, λ and σ.
_COMPOSITIONS = {
    21: [
        Component(rosenbrock, 1, 10),
        Component(different_powers, 1e-6, 20),
        Component(bent_cigar, 1e-26, 30),
        Component(discus, 1e-6, 40),
        Component(pieces.sphere, 0.1, 50),
    ],
    22: [Component(schwefel, 1, 20)] * 3,
    23: [Component(schwefel, 1, 20)] * 3,
    24: [Component(schwefel, 0.25, 20), Component(rastrigin, 1, 20), Component(weierstrass, 2.5, 20)],
    25: [Component(schwefel, 0.25, 10), Component(rastrigin, 1, 30), Component(weierstrass, 2.5, 50)],
    26: [
        Component(schwefel, 0.25, 10),
        Component(rastrigin, 1, 10),
        Component(ellipsoid, 1e-7, 10),
        Component(weierstrass, 2.5, 10),
        Component(griewank, 10, 10),
    ],
    27: [
        Component(griewank, 100, 10),
        Component(rastrigin, 10, 10),
        Component(schwefel, 2.5, 10),
        Component(weierstrass, 25, 20),
        Component(pieces.sphere, 0.1, 20),
    ],
    28: [
        Component(griewank_rosenbrock, 2.5, 10),
        Component(schaffer_f7, 2.5e-3, 20),
        Component(schwefel, 2.5, 30),
        Component(schaffer_f6, 5e-4, 40),
        Component(pieces.sphere, 0.1, 50),
    ],
}

_UNROTATED = (1, 5, 11, 14, 17, 22)


def make(number: int, dim: int = 10, *, data: Folder = None, dtype: DTypeLike | None = None) -> Problem:
    """The function with its official data; `data` is a folder with shift_data.txt and M_D<dim>.txt."""
    name = f"cec2013/f{number}"
    shifts, rotations = sources.load_2013(assembly.checked_dim(name, dim, _DIMS), data)
    components = _COMPOSITIONS.get(number) or [Component(_BASIC[number])]
    placements = [
        (shifts[i], _maps(part.formula, shifts[i], None if number in _UNROTATED else rotations[i : i + 2]))
        for i, part in enumerate(components)
    ]
    optimum = 100 * (number - 15 if number < 15 else number - 14)  # -1400 to 1400, without 0
    return assembly.problem(
        name, tuple(components), placements, optimum=optimum, optimum_x=shifts[0], dtype=dtype
    )
