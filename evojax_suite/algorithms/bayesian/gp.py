"""Bayesian optimisation, begun again when it stalls. model.py has the method."""

from dataclasses import replace
from typing import ClassVar, Self

from jax import Array

from evojax_suite.algorithms.bayesian import model as models
from evojax_suite.algorithms.bayesian.model import Model
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.options import static
from evojax_suite.core.score import Population
from evojax_suite.core.state import Run
from evojax_suite.core.trees import select
from evojax_suite.kernels import random
from evojax_suite.kernels.batching import cond_any


class GP(Optimizer[Model]):
    """Bayesian optimisation, for up to a few hundred costly evaluations of reals, integers and choices.

    A Gaussian process learns a length for each variable, the noise, and how far to compress large values.
    The next point has the highest log expected improvement times the chance of meeting the constraints,
    two times in three within a trust region. Choosing it takes about a millisecond. Its name is "gp".

    Args:
        population: the points in a batch, each chosen with the others pending. By default 1, or a host
            function's `workers`. Those beyond a quarter of `points` are uniform.
        points: how many the model holds: those nearest the best. After so many more without a gain, it
            begins again.

    References:
        Jones, Schonlau and Welch (1998), "Efficient global optimization of expensive black-box functions";
        Diouane, Picheny, Le Riche and Scotto Di Perrotolo (2023), "TREGO: a trust-region framework for
        efficient global optimization".

    Example:
        >>> import evojax_suite as ejs
        >>> space = ejs.Space.box(-5, 5, dim=2)
        >>> result = ejs.minimize(lambda x: abs(x - 1).sum(), space, ejs.algorithms.GP(), budget=40)
        >>> bool(result.fun < 0.1)
        True
    """

    population: int | None = static(None, minimum=1)
    points: int = static(models.POINTS, minimum=2 * models.DESIGN, maximum=4_096)

    reads_constraints: ClassVar[bool] = True

    def start(self, key: Array, run: Run) -> tuple[Model, Array]:
        design_key, key = random.split(key)
        model = models.blank(design_key, self.points, run)
        if run.known is None:
            return model, models.designed(key, model, self.population or 1, run.space)
        return self.propose(key, models.recalling(model, run.known, run.space), run)

    def propose(self, key: Array, state: Model, run: Run) -> tuple[Model, Array]:
        rows, (design_key, key) = self.population or 1, random.split(key)
        anew = replace(models.blank(design_key, self.points, run), tried=state.tried)
        state = select(state.failures >= self.points, anew, state)
        return cond_any(
            state.count >= models.DESIGN,
            lambda: models.proposed(key, state, rows, rows, run.space)[:2],
            (state, models.designed(key, state, rows, run.space)),
        )

    def update(self, key: Array, state: Model, told: Population, run: Run) -> Model:
        return models.including(state, told, run.constraints, run.space)

    def seeds(self, state: Model, run: Run) -> int:
        """It has them all from the start."""
        return 0

    def for_workers(self, workers: int) -> Self:
        if self.population or workers == 1:
            return self
        return replace(self, population=workers, points=max(self.points, min(4 * workers, 512)))
