"""The result of `minimize_diverse`."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from evojax_suite.core import cells as kinds
from evojax_suite.core.aliases import PyTree
from evojax_suite.core.answer import KINDS
from evojax_suite.core.cells import Cells
from evojax_suite.core.guest import nans_allowed, standard_promotion
from evojax_suite.core.map_plots import draw_map
from evojax_suite.core.progress_plots import new_figure
from evojax_suite.core.result import Result, _Outcome, at_slots
from evojax_suite.core.trees import is_traced
from evojax_suite.storage import files, results

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLUMNS = (*KINDS, "cell", "measures")
"""The names in its rows and calls that no variable may take."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Archive(_Outcome):
    """The best point of each cell: its *elite*.

    `x`, `fun`, `measures`, `filled`, `violation`, and any `aux` and `standard_error`, have an axis of cells,
    after that of `runs` if there is one. In a cell that is not filled, `fun` and `measures` are NaN, and the
    others repeat those of the run's best point.

    Example:
        >>> import evojax_suite as ejs
        >>> space, cells = ejs.Space.box(0, 1, dim=2), ejs.Grid(0, 2, 4)
        >>> archive = ejs.minimize_diverse(lambda x: (x[1], x[0]), space, cells=cells, budget=500)
        >>> print(archive.filled, archive.coverage)
        [ True  True  True False] 0.75
    """

    measures: Array
    """Those at `x`, as they were returned; under noise, their means."""
    filled: Array
    """Which cells hold a feasible point."""
    cells: Cells
    """The `Grid` or the `Voronoi`."""

    @property
    def coverage(self) -> Array:
        """The share of the cells that each run has filled."""
        return _module(self).asarray(self.filled).mean(-1, dtype=self.fun.dtype)

    def qd_score(self, worst: ArrayLike = 0.0) -> Array:
        """Quality and diversity in one number, of which more is better.

        Args:
            worst: a value that is worth no more than an empty cell. It should be no better than any elite's,
                so give one when minimising a cost, or when values can be negative.

        Returns:
            For each run, the sum of the amounts by which its elites beat `worst`, over the number of cells.
        """
        if not is_traced(worst) and not np.isfinite(np.asarray(worst, float)).all():
            raise ValueError(f"worst must be a finite value, got {worst!r}")
        xp = _module((self, worst))
        fun, filled, maximize = (xp.asarray(each) for each in (self.fun, self.filled, self.maximize))
        with standard_promotion(), nans_allowed():
            gains = xp.where(filled, fun - xp.asarray(worst, fun.dtype)[..., None], 0) / filled.shape[-1]
            return xp.where(maximize, gains.sum(-1), 0 - gains.sum(-1))[()]

    def best(self) -> Result:
        """The best elite of all runs, or without any the least infeasible point.

        Returns:
            A `Result` for that point.
        """
        return leaders(self).best()

    def rows(self) -> list[dict[str, Any]]:
        """The elites as a table, for `pandas.DataFrame(archive.rows())` or for another job's `known`.

        Returns:
            A dict for each filled cell, as in `Result.rows`, with its `cell` and its `measures[i]` too.
        """
        cell = np.broadcast_to(np.arange(self.filled.shape[-1]), self.filled.shape)
        return self._rows(self.filled, {"cell": cell, "measures": self.measures}, COLUMNS)

    def plot(
        self,
        axes: "Axes | None" = None,
        *,
        measures: tuple[int, int] = (0, 1),
        labels: Sequence[str] | None = None,
        **style: Any,
    ) -> "Axes":
        """Draw the heat map, with the best value of any run in each cell. For one, use `run(i).plot()`.

        Args:
            axes: matplotlib's; by default those of a new figure.
            measures: the two to show, if there are more. The map then has the best value along the others.
            labels: a name for each measure.
            style: for the colours, such as `cmap`, `vmin` and `vmax`.

        Returns:
            The axes.
        """
        fun, found, maximize = jax.device_get((self.fun, self.measures, self.maximize))
        axes = new_figure().add_subplot() if axes is None else axes
        cells = kinds.checked(self.cells)
        draw_map(axes, cells, fun, found, bool(maximize.all()), measures, labels, **style)
        return axes

    def save(self, path: files.PathLike) -> None:
        """Write the archive as plain arrays. A failure leaves any earlier file as it was.

        Args:
            path: the file, by convention ending in .npz.
        """
        results.write(path, "Archive", vars(self) | {"cells": kinds.as_stored(self.cells)})

    @classmethod
    def load(cls, path: files.PathLike, like: PyTree = None) -> Self:
        """Read what `save` wrote, in this release or an earlier one.

        Args:
            path: the file.
            like: as in `Result.load`.

        Returns:
            The archive with its cells, as NumPy arrays in their stored width.
        """
        fields: Any = results.read(path, "Archive", like)
        return cls(**fields | {"cells": kinds.from_stored(fields["cells"])})

    def _calls_columns(self) -> tuple[str, ...]:
        return COLUMNS


def leaders(archive: Archive) -> Result:
    """Each run's best elite."""
    xp = _module(archive)
    host = archive if xp is jnp else jax.device_get(archive)
    with standard_promotion(), nans_allowed():
        losses = xp.where(host.filled, xp.where(host.maximize[..., None], -host.fun, host.fun), np.inf)
    return at_slots(host, losses.argmin(-1), xp)


def _module(tree: Any) -> Any:
    """NumPy unless traced: it needs no compiling, and holds float64 whatever JAX's mode."""
    return jnp if is_traced(tree) else np
