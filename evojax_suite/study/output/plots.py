"""A study's figures: convergence bands, ECDFs, fronts, maps and ranks. Imports no matplotlib itself."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from evojax_suite.core.front_plots import draw_front
from evojax_suite.study.cells import USUAL_TARGETS, Cell
from evojax_suite.study.metrics import measures, statistics
from evojax_suite.study.output.analysis import Analysis, Row
from evojax_suite.study.output.findings import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_COLUMNS, _PANELS = 4, 24


def figures(analysis: Analysis) -> Iterator[Figure]:
    """Every figure that the study has data for."""
    if ranked := analysis.ranks(analysis.leading):
        yield Figure("Rank diagram", functools.partial(_ranks, analysis, *ranked))
    if groups := _ecdf_groups(analysis):
        yield Figure("Targets reached (ECDF)", functools.partial(_ecdfs, analysis, groups))
    rows = analysis.leading
    for start in range(0, len(rows), _PANELS):
        part = f" {start // _PANELS + 1}" if len(rows) > _PANELS else ""
        panels = rows[start : start + _PANELS]
        yield Figure(f"Convergence{part}", functools.partial(_convergence, analysis, panels))
    for row in rows:
        cell = next(iter(analysis.results.row(row.case).values()))
        if "map" in cell:
            yield Figure(f"Maps of {row.case}", functools.partial(_maps, analysis, row))
        if "valid" in cell:
            yield Figure(f"Fronts on {row.case}", functools.partial(_fronts, analysis, row))


def style(place: int) -> dict[str, Any]:
    """The line of the algorithm at this place in the study."""
    turn, colour = divmod(place, len(_COLOURS))
    return {"color": _COLOURS[colour], "linestyle": ("-", "--", ":", "-.")[turn % 4], "linewidth": 1.5}


def _ranks(analysis: Analysis, test: statistics.Friedman, problems: int, figure: Any) -> None:
    count, order = len(test.ranks), np.argsort(test.ranks, kind="stable")
    gap = statistics.critical_difference(count, problems, analysis.alpha)
    figure.set_size_inches(6.2 + 0.08 * max(map(len, analysis.algorithms)), 1.3 + 0.32 * count)
    axes = figure.subplots()
    for height, place in enumerate(order):
        rank, colour = test.ranks[place], style(place)["color"]
        axes.hlines(height, rank - gap / 2, rank + gap / 2, color=colour, alpha=0.35, linewidth=6)
        axes.plot(rank, height, "o", color=colour)
    labels = [f"{_literal(analysis.algorithms[place])}   {test.ranks[place]:.2f}" for place in order]
    axes.set(yticks=range(count), yticklabels=labels, ylim=(count - 0.4, -0.6), xlim=(0.5, count + 0.5))
    axes.set_xticks(range(1, count + 1, 1 + count // 20))
    axes.set_xlabel(f"mean rank on {problems} problem{'s' * (problems > 1)} (1 is best)")
    axes.set_title(f"Bars that do not overlap differ by Nemenyi's test at {analysis.alpha:g}", fontsize=10)
    _tidy(axes, 10)


def _ecdf_groups(analysis: Analysis) -> dict[int, list[dict[str, Cell]]]:
    """By dimension, the cases with hitting times that every algorithm finished."""
    groups: dict[int, list[dict[str, Cell]]] = {}
    for case in sorted(analysis.results.cases, key=lambda case: case.dim):
        row = analysis.results.row(case)
        if len(row) == len(analysis.algorithms) and "hits" in row[analysis.reference]:
            groups.setdefault(case.dim, []).append(row)
    return groups


def _ecdfs(analysis: Analysis, groups: dict[int, list[dict[str, Cell]]], figure: Any) -> None:
    stop = analysis.results.target
    targets = [level for level in USUAL_TARGETS if level >= 0.999 * stop] or [stop]
    size = (7.0, 4.2) if len(groups) == 1 else (3.8, 3.2)
    for axes, (dim, rows) in zip(_panels(figure, len(groups), 3, size), groups.items(), strict=True):
        at = np.geomspace(1, max(2, *(row[analysis.reference]["at"][-1] for row in rows)), 300)
        for place, label in enumerate(analysis.algorithms):
            shares = []
            for row in rows:
                hits = np.sort([measures.hits(row[label], target) for target in targets], axis=None)
                shares.append(np.searchsorted(hits[hits >= 0], at + 0.5) / hits.size)
            axes.plot(at, np.mean(shares, 0), **style(place))
        axes.set(xscale="log", xlim=(1, at[-1]), xlabel="evaluations")
        axes.set(ylim=(0, 1.02), ylabel="share of targets reached")
        axes.set_title(f"{len(rows)} problem{'s' * (len(rows) > 1)} in {dim}-D", fontsize=10)
        _tidy(axes, 9)
    title = f"{len(targets)} errors from {targets[0]:.3g} to {targets[-1]:.3g}, over all runs"
    _legend(figure, analysis, title)


def _convergence(analysis: Analysis, rows: list[Row], figure: Any) -> None:
    size = (7.0, 4.2) if len(rows) == 1 else (2.9, 2.2) if len(rows) > 3 else (3.8, 3.0)
    for axes, row in zip(_panels(figure, len(rows), _COLUMNS, size), rows, strict=True):
        curves = measures.curves(analysis.results.row(row.case))
        bands = {label: _quartiles(curve, row) for label, curve in curves.items()}
        drawn = np.concatenate([band[np.isfinite(band)] for band in bands.values()])
        if not len(drawn):
            axes.set(yticks=[])
            axes.text(0.5, 0.5, "no feasible value", ha="center", color="0.4", transform=axes.transAxes)
        positive, floor = drawn[drawn > 0], -np.inf
        is_wide = len(positive) > 0 and positive.max() > 30 * positive.min()
        # An error of 0 may rest on the floor of a log scale, but a value of 0 or less may not.
        if is_wide and (len(positive) == len(drawn) or not row.measure.is_raw):
            floor = max(positive.min(), analysis.results.target if row.measure.name == "error" else 0)
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter(_power_of_ten)
        for label, band in bands.items():
            at, line = analysis.results.cells[label, row.case]["at"], style(analysis.algorithms.index(label))
            low, median, high = np.maximum(band, floor)
            axes.fill_between(at, low, high, color=line["color"], alpha=0.15, linewidth=0)
            axes.plot(at, median, **line)
        axes.set(xlim=(0, row.case.budget))
        axes.set_xlabel("evaluations", fontsize=8)
        axes.set_ylabel(row.measure.name, fontsize=8)
        axes.locator_params(axis="x", nbins=4)
        axes.set_title(_literal(str(row.case)), fontsize=10)
        _tidy(axes, 8)
    _legend(figure, analysis, "The median run, and the middle half of the runs")


def _quartiles(curve: np.ndarray, row: Row) -> np.ndarray:
    """A run without a value yet counts as the worst."""
    filled = np.where(np.isnan(curve), -np.inf if row.measure.higher_is_better else np.inf, curve)
    quartiles = np.quantile(filled, [0.25, 0.5, 0.75], axis=0, method="nearest")
    return np.where(np.isfinite(quartiles), quartiles, np.nan)


def _fronts(analysis: Analysis, row: Row, figure: Any) -> None:
    cells = analysis.results.row(row.case)
    columns = min(len(cells), 3)
    lines = math.ceil(len(cells) / columns)
    figure.set_size_inches(3.8 * columns, 3.4 * lines)
    panels = figure.subfigures(lines, columns, squeeze=False).flat
    for panel, (label, cell) in zip(panels, cells.items(), strict=False):
        axes = draw_front(
            panel, measures.points(cell)[_median_run(row, label)], cell.shared.get("true_front")
        )
        if axes.name == "3d":
            axes.locator_params(nbins=3)
        axes.tick_params(labelsize=8)
        axes.set_title(f"{_literal(label)}, median run", fontsize=10)


def _maps(analysis: Analysis, row: Row, figure: Any) -> None:
    from evojax_suite.core.cells import from_stored  # these need JAX
    from evojax_suite.core.map_plots import draw_map

    cells = analysis.results.row(row.case)
    runs = {label: _median_run(row, label) for label in cells}
    values = np.concatenate([cell["map"][runs[label]] for label, cell in cells.items()])
    values = values[np.isfinite(values)]
    colours = {"vmin": values.min(), "vmax": values.max()} if len(values) else {}
    for axes, (label, cell) in zip(_panels(figure, len(cells), 3, (4.2, 2.9)), cells.items(), strict=True):
        arrays = {name[6:]: array for name, array in cell.shared.items() if name.startswith("cells.")}
        found = cell["map"][runs[label]], cell["measures"][runs[label]]
        draw_map(axes, from_stored(arrays), *found, bool(cell["maximize"]), **colours)
        axes.set_title(f"{_literal(label)}, median run", fontsize=10)


def _median_run(row: Row, label: str) -> int:
    losses = row.measure.losses(label)
    return int(np.argsort(losses)[(len(losses) - 1) // 2])


def _panels(figure: Any, count: int, most_columns: int, size: tuple[float, float]) -> list[Any]:
    columns = min(count, most_columns)
    lines = math.ceil(count / columns)
    figure.set_size_inches(size[0] * columns, size[1] * lines + 0.6)
    grid = figure.add_gridspec(lines, columns)
    return [figure.add_subplot(grid[place]) for place in range(count)]


def _legend(figure: Any, analysis: Analysis, title: str) -> None:
    labels = analysis.algorithms
    lines = [figure.axes[0].plot([], [], **style(place))[0] for place in range(len(labels))]
    columns = max(1, int(figure.get_figwidth() / (0.7 + 0.08 * max(map(len, labels)))))
    legend = figure.legend(
        lines, ["x"] * len(lines), loc="outside upper center", ncols=columns, frameon=False, title=title
    )
    # Set afterwards, since a legend drops labels that begin with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(_literal(label))


def _tidy(axes: Any, font_size: int) -> None:
    axes.minorticks_off()
    axes.tick_params(labelsize=font_size)
    axes.grid(color="0.92")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def _power_of_ten(value: float, _: int) -> str:
    """Plain text, since a formula for each tick doubles the time to draw."""
    return f"{value:g}" if 1e-2 <= value <= 1e3 else f"1e{math.log10(value):.0f}"


def _literal(label: str) -> str:
    """Dollar signs would start a formula."""
    return label.replace("$", r"\$")
