"""Figures 1-4: means over the runs, with a column for each rho, which the paper does not state."""

from collections.abc import Iterator
from typing import Any

from evojax_suite.papers.q_gaussian.experiment import ANISOTROPIC, ISOTROPIC, RHOS, Experiment, snapshots
from evojax_suite.study.output.findings import Figure

_LABELS = {"fun": "best value", "sigma_norm": "‖σ‖ of the best", "q": "q of the best"}


def figures(experiment: Experiment, tau: int) -> Iterator[Figure]:
    """The best individual's value, step-size norm and q over the generations."""
    for number, function in enumerate(("f1", "f2", "f3"), 1):
        yield _figure(f"figure-{number}", experiment, function, tau, ANISOTROPIC, tuple(_LABELS))
    yield _figure("figure-4", experiment, "f3", tau, ISOTROPIC, ("fun",))


def _figure(
    name: str,
    experiment: Experiment,
    function: str,
    tau: int,
    names: tuple[str, ...],
    traces: tuple[str, ...],
) -> Figure:
    histories = {(rho, each): experiment.history(each, function, tau, rho) for rho in RHOS for each in names}

    def draw(figure: Any) -> None:
        figure.set_size_inches(12, 1.2 + 2.2 * len(traces))
        figure.suptitle(f"{function}, τ = {tau}")
        grid = figure.subplots(len(traces), len(RHOS), sharex=True, sharey="row", squeeze=False)
        for row, trace in zip(grid, traces, strict=True):
            for axes, rho in zip(row, RHOS, strict=True):
                for each, style in zip(names, ("-", ":", "--"), strict=True):
                    axes.plot(snapshots(tau), histories[rho, each][trace].mean(0), style, label=each)
            row[0].set(ylabel=_LABELS[trace], yscale="linear" if trace == "q" else "log")
        for top, bottom, rho in zip(grid[0], grid[-1], RHOS, strict=True):
            top.set_title(f"ρ = {rho}")
            bottom.set_xlabel("generation")
        grid[0, 0].legend()

    return Figure(name, draw)
