"""An archive as a heat map. Imports no matplotlib itself."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from evojax_suite.core.cells import Cells, Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Along each measure, for Voronoi cells.
_PIXELS = 500


def draw_map(
    axes: "Axes",
    cells: Cells,
    fun: np.ndarray,
    measures: np.ndarray,
    maximize: bool,
    shown: Any = (0, 1),
    labels: Sequence[str] | None = None,
    **style: Any,
) -> None:
    """`fun` is NaN in empty cells, and has any axes of runs before that of cells. Better is brighter."""
    shown = _checked(cells.dim, shown, labels)
    better = np.fmax if maximize else np.fmin
    style = {"cmap": "viridis" if maximize else "viridis_r", "rasterized": True} | style
    values = better.reduce(fun.reshape(-1, cells.count))
    if not isinstance(cells, Grid) and cells.dim <= 2:
        pixels = Grid(cells.lower, cells.upper, _PIXELS)
        cells, values = pixels, values[cells.index(pixels.centres)]

    def edges(measure: int, grid: Any = cells) -> np.ndarray:
        return np.linspace(grid.lower[measure], grid.upper[measure], grid.shape[measure] + 1)

    drawn: Any
    if not isinstance(cells, Grid):  # such cells have no outline in a plane
        order = np.argsort(fun.ravel() * (1 if maximize else -1))[: np.count_nonzero(~np.isnan(fun))]
        x, y = measures.reshape(-1, cells.dim)[order].clip(cells.lower, cells.upper).T[shown]
        drawn = axes.scatter(x, y, style.pop("s", 12), fun.ravel()[order], **style)
    elif cells.dim == 1:
        drawn = axes.pcolormesh(edges(0), [0, 1], values[None], **style)
        axes.set_yticks([])
    else:
        plane = np.moveaxis(values.reshape(cells.shape), shown[::-1], (0, 1))
        plane = better.reduce(plane.reshape(*plane.shape[:2], -1), 2)
        drawn = axes.pcolormesh(*map(edges, shown), plane, **style)
    names = [f"measures[{measure}]" if labels is None else labels[measure] for measure in shown]
    axes.set(**dict(zip(("xlabel", "ylabel"), names, strict=False)))
    axes.figure.colorbar(drawn, ax=axes, label="value")


def _checked(dim: int, shown: Any, labels: Sequence[str] | None) -> list[int]:
    if labels is not None and (isinstance(labels, str) or len(labels) != dim):
        raise ValueError(f"labels must have a name for each of {dim} measure(s), got {labels!r}")
    if dim == 1:
        return [0]
    if np.shape(shown) != (2,) or len({*shown} & {*range(dim)}) != 2:
        raise ValueError(f"measures must be two different numbers from 0 to {dim - 1}, got {shown!r}")
    return [*map(int, shown)]
