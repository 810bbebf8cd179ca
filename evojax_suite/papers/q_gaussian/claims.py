"""The paper's conclusions, each judged by the cells that it rests on."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from evojax_suite.papers.q_gaussian import published
from evojax_suite.papers.q_gaussian.experiment import ANISOTROPIC, ENVIRONMENTS, RHOS, Experiment
from evojax_suite.study.output.findings import Claim


def rankings(experiment: Experiment) -> Iterator[Claim]:
    """Which mutation wins where, and how near the means are to the paper's."""
    means, ratios = _cells(experiment, "f1", 2000, RHOS[:1])
    yield Claim(
        "f1, tau 2000, rho 0.05: CEP ends about 10 times above GEP and qGEP, all within 15% of the paper",
        _listed(means, ratios),
        all(abs(ratio - 1).max() <= 0.15 for ratio in ratios.values()),
    )
    means, ratios = _cells(experiment, "f2", 800, RHOS)
    near = all(abs(ratios[name] - 1).max() <= 0.2 for name in ("GEP", "qGEP"))
    yield Claim(
        "f2, tau 800: CEP < qGEP < GEP at every rho, with GEP and qGEP within 20% of the paper",
        _listed(means, ratios),
        near and _rising(means, "CEP", "qGEP", "GEP"),
    )
    means, ratios = _cells(experiment, "f3", 800, RHOS[1:])
    near = all(np.maximum(ratio, 1 / ratio).max() <= 1.6 for ratio in ratios.values())
    yield Claim(
        "f3, tau 800, rho 0.3 and 0.7: qGEP < CEP < GEP, all within a factor of 1.6 of the paper",
        _listed(means, ratios),
        near and _rising(means, "qGEP", "CEP", "GEP"),
    )


def adaptation(experiment: Experiment, tau: int) -> Iterator[Claim]:
    """What Figures 1-3 show of qGEP, at rho = 0.3."""

    def swing(function: str, trace: str) -> tuple[float, float]:
        """The mean just before a change, and its peak in the next environment."""
        environments = experiment.history("qGEP", function, tau, 0.3)[trace].mean(0).reshape(ENVIRONMENTS, -1)
        return environments[:-1, -1].mean(), environments[1:].mean(0).max()

    def claim(statement: str, trace: str, holds: Callable[[float, float], bool]) -> Claim:
        swings = {function: swing(function, trace) for function in ("f1", "f2", "f3")}
        ours = "; ".join(f"{function}: {rest:.3g} to {peak:.3g}" for function, (rest, peak) in swings.items())
        return Claim(f"{statement} (tau {tau}, rho 0.3)", ours, all(holds(*own) for own in swings.values()))

    yield claim("qGEP's step sizes grow after a change", "sigma_norm", lambda rest, peak: peak > 2 * rest)
    statement = "q rises above 2 after a change, then falls back towards 1"
    yield claim(statement, "q", lambda rest, peak: rest < 1.5 and peak > 2)


def _cells(
    experiment: Experiment, function: str, tau: int, rhos: tuple[float, ...]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Each algorithm's mean at each rho, and those over the paper's."""
    paper = np.array([published.TABLE_2[function, tau, rho][0] for rho in rhos]).T
    scores = {name: [experiment.scores(name, function, tau, rho) for rho in rhos] for name in ANISOTROPIC}
    means = {name: np.mean(own, 1) for name, own in scores.items()}
    return means, {name: means[name] / figures for name, figures in zip(ANISOTROPIC, paper, strict=True)}


def _rising(means: dict[str, np.ndarray], *names: str) -> bool:
    return all((means[a] < means[b]).all() for a, b in itertools.pairwise(names))


def _listed(means: dict[str, np.ndarray], ratios: dict[str, np.ndarray]) -> str:
    cell = "{:.3g} ({:.2f}x)".format
    return "; ".join(f"{name} {', '.join(map(cell, means[name], ratios[name]))}" for name in means)
