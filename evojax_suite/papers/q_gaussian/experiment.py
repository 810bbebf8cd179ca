"""The experiment of Section III-C, with what the paper leaves open chosen as in docs/papers/q-gaussian.md."""

import dataclasses

import numpy as np

from evojax_suite import algorithms, problems
from evojax_suite.core.per_run import per_run
from evojax_suite.core.record import Record
from evojax_suite.core.space import Space
from evojax_suite.core.trees import stack, take
from evojax_suite.problems.problem import Problem
from evojax_suite.problems.transforms import random_rotation
from evojax_suite.runner.drive import uninterrupted
from evojax_suite.runner.minimize import minimize

ANISOTROPIC, ISOTROPIC = ("GEP", "CEP", "qGEP"), ("IGEP", "ICEP", "IqGEP")
RHOS = (0.05, 0.3, 0.7)
ENVIRONMENTS = 10
_POPULATION, _SNAPSHOTS = 100, 40
# Table I: the formula, the number of variables and the bound, then the bound of the optimum's place.
_FUNCTIONS = {"f1": ("sphere", 30, 100, 40), "f2": ("rastrigin", 10, 5, 4), "f3": ("rastrigin", 10, 5, 4)}


def snapshots(tau: int) -> np.ndarray:
    """The batches after which traces are kept: most of them soon after a change, where q has a brief peak."""
    index = np.arange(_SNAPSHOTS)
    within = 1 + index + np.round((tau + 1 - _SNAPSHOTS) * (index / index[-1]) ** 4).astype(int)
    return np.ravel((tau + 1) * np.arange(ENVIRONMENTS)[:, None] + within)


@dataclasses.dataclass
class Experiment:
    """Runs each cell when it is first asked for."""

    runs: int
    key: int
    _histories: dict[tuple[str, str, int], dict[str, np.ndarray]] = dataclasses.field(default_factory=dict)

    def scores(self, algorithm: str, function: str, tau: int, rho: float) -> np.ndarray:
        """Each run's mean best value before a change."""
        return self.history(algorithm, function, tau, rho)["before_change"][:, -1]

    def history(self, algorithm: str, function: str, tau: int, rho: float) -> dict[str, np.ndarray]:
        """The traces, with a row a run."""
        if (algorithm, function, tau) not in self._histories:
            self._histories[algorithm, function, tau] = self._run(algorithm, function, tau)
        first = RHOS.index(rho) * self.runs
        return take(self._histories[algorithm, function, tau], slice(first, first + self.runs))

    def _run(self, algorithm: str, function: str, tau: int) -> dict[str, np.ndarray]:
        """Every rho as one batch."""
        rho = per_run(np.repeat(RHOS, self.runs))
        result = minimize(
            problems.make("rotating", base=self._stationary(function), tau=tau, rho=rho),
            algorithm=algorithms.make(algorithm, population=_POPULATION, sigma=3.0, sigma_min=0.01),
            budget=ENVIRONMENTS * (tau + 1) * _POPULATION,  # each environment first evaluates the parents
            runs=len(RHOS) * self.runs,
            key=self.key,
            record=Record(("fun", "sigma_norm", "q", "before_change"), at=snapshots(tau) * _POPULATION),
        )
        history = uninterrupted(result).history
        assert history is not None
        return {name: np.asarray(trace, float) for name, trace in history.items()}

    def _stationary(self, function: str) -> Problem:
        """Each run has its own optimum and rotation, the same for every algorithm, tau and rho."""
        formula, dim, bound, spread = _FUNCTIONS[function]
        generator, instances = np.random.RandomState(self.key), []
        for _ in range(self.runs):
            shift, rotation = generator.uniform(-spread, spread, dim), random_rotation(generator, dim)
            # With the identity, f2 shares f3's compiled program.
            rotate = {"f1": False, "f2": np.eye(dim), "f3": rotation}[function]
            instances.append(problems.make(formula, dim, shift=shift, rotate=rotate))
        return dataclasses.replace(
            instances[0],
            space=Space.box(-bound, bound, dim=dim),
            data=per_run(stack([instance.data for instance in instances] * len(RHOS))),
            optimum_x=None,
        )
