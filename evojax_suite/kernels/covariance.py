"""The inverse of JᵀJ, as far as a Jacobian determines it, without forming that product."""

import jax.numpy as jnp
from jax import Array, lax

from evojax_suite.kernels.linalg import matmul


def orthogonalised(images: Array, directions: Array, tolerance: Array | float) -> tuple[Array, Array]:
    """Gram-Schmidt with pivoting on the rows of `images`, which a linear map makes of those of `directions`.

    Returns:
        Combinations of the directions, and a mask of those whose images are orthonormal. The images of the
        others are shorter than `tolerance`.
    """

    def turn(_: Array, loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        images, directions, kept = loop
        lengths = jnp.where(kept, 0, jnp.sqrt(jnp.sum(images**2, 1)))
        pivot = jnp.argmax(lengths)
        is_pivot = (jnp.arange(len(kept)) == pivot) & (lengths > tolerance)
        unit = jnp.where(is_pivot.any(), 1 / lengths[pivot], 0)
        image, direction = unit * images[pivot], unit * directions[pivot]
        shares = jnp.where(kept, 0, matmul(images, image))[:, None]
        directions = jnp.where(is_pivot[:, None], direction[None], directions - shares * direction[None])
        return images - shares * image[None], directions, kept | is_pivot

    return lax.fori_loop(0, len(images), turn, (images, directions, jnp.zeros(len(images), bool)))[1:]


def of_fit(jacobian: Array, normals: Array, free: Array, tolerance: Array) -> tuple[Array, Array, Array]:
    """The inverse among steps of the `free` variables that are orthogonal to the columns of `normals`.

    Both matrices have a row for each variable. With J's scaled to length 1, one that the others make up to
    within `tolerance` adds nothing.

    Returns:
        The inverse, a mask of the variables that it leaves undetermined, and its rank.
    """
    lengths = jnp.sqrt(jnp.sum(jacobian**2, 1))
    typical = jnp.where(lengths.max() > 0, lengths.max(), 1)
    unit = free / jnp.where(lengths > 0, lengths, typical)
    directions = jnp.diag(free.astype(jacobian.dtype))
    if normals.size:
        normals = normals * unit[:, None]
        sizes = jnp.sqrt(jnp.sum(normals**2, 0))[None]
        directions, blocked = orthogonalised(jnp.where(sizes > 0, normals / sizes, 0), directions, tolerance)
        directions *= ~blocked[:, None]
    directions, kept = orthogonalised(matmul(directions, jacobian * unit[:, None]), directions, tolerance)
    root, idle = directions * kept[:, None] * unit[None], abs(directions) * ~kept[:, None]
    # An idle direction adds at least its share over the tolerance to a variable's deviation.
    deviations = jnp.maximum(jnp.sqrt(jnp.sum((directions * kept[:, None]) ** 2, 0)), 1)[None]
    is_loose = (
        idle > jnp.minimum(tolerance * deviations, jnp.sqrt(tolerance) * idle.max(1, keepdims=True))
    ).any(0)
    return matmul(root.T, root), is_loose, kept.sum()
