"""The scoreboard's problems. Other people wrote them all, and each is called as a user would call it."""

import contextlib
import dataclasses
import re
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.optimize

BBOB_ERRORS = np.logspace(2, -8, 51)
EQUALITY_TOLERANCE = 1e-4


@dataclasses.dataclass
class Task:
    """A run scores the share of `targets` that its point reaches, or 0 if that is not feasible."""

    name: str
    fun: Callable
    budget: int
    targets: np.ndarray | None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    x0: np.ndarray | None = None
    integer: np.ndarray | bool = False
    constraints: Callable | None = None
    equalities: Callable | None = None
    runs: int = 1

    @property
    def scale(self):
        return 0.3 * np.maximum(abs(self.x0), 1)

    def violation(self, x):
        above = self.constraints(x) if self.constraints else []
        apart = abs(self.equalities(x)) - 1.000001 * EQUALITY_TOLERANCE if self.equalities else []
        return np.maximum([*above, *apart], 0).sum()

    def value(self, x):
        x = np.asarray(x, float)
        return np.inf if self.violation(x) > 0 else self.fun(x)


def bbob(budget, instances=range(1, 16)):
    import cocoex

    for number in range(1, 25):
        for instance in instances:
            problem = cocoex.BareProblem("bbob", number, 10, instance)
            box = np.full(10, -5.0), np.full(10, 5.0)
            yield Task(f"f{number}", problem, budget, problem.best_value() + BBOB_ERRORS, *box)


def rough():
    """BBOB's rugged and multimodal functions, with as few evaluations as a slow simulator allows."""
    import cocoex

    for number in (3, 6, 7, 13, *range(15, 25)):
        for instance in range(1, 16):
            problem, box = cocoex.BareProblem("bbob", number, 5, instance), np.full(5, 5.0)
            yield Task(
                f"f{number}", problem, 60, problem.best_value() + np.geomspace(300, 0.1, 36), -box, box
            )


def _coco_optimum(problem):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")
        return problem(np.loadtxt("._bbob_problem_best_parameter.txt"))


def mixed(instances="1-3"):
    """COCO's bbob-mixint: eight integers and two reals."""
    import cocoex

    suite = cocoex.Suite("bbob-mixint", f"instances: {instances}", "dimensions: 10")
    for problem in map(suite.get_problem, range(len(suite))):
        box, whole = (problem.lower_bounds, problem.upper_bounds), problem.number_of_integer_variables
        targets = _coco_optimum(problem) + BBOB_ERRORS
        yield Task(f"f{problem.id_function}", problem, 10_000, targets, *box, integer=np.arange(10) < whole)


SMOOTH = """ALLINITU BARD BEALE BOX3 BRKMCC BROWNBS BROWNDEN BROYDN3DLS CHNRSNBM CLIFF CUBE DENSCHNC DENSCHND
DENSCHNE EIGENALS ENGVAL2 EXPFIT GROWTHLS HAIRY HATFLDD HELIX HILBERTA HIMMELBB HIMMELBF JENSMP KOWOSB
LOGHAIRY MEXHAT NONCVXU2 OSBORNEA PENALTY1 POWELLBSLS QING RECIPELS ROSENBR SINEVAL SISSER SNAIL STRTCHDV
VARDIM YFITU"""


def smooth():
    """CUTEst problems from their own start. Targets lie between there and BFGS's end with exact gradients."""
    from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load

    for name in SMOOTH.split():
        problem = s2mpj_load(name)
        end = scipy.optimize.minimize(problem.fun, problem.x0, jac=problem.grad, tol=1e-10).fun
        targets = end + (problem.fun(problem.x0) - end) * np.logspace(-1, -9, 5)
        yield Task(name, problem.fun, 100 * (problem.n + 1), targets, x0=problem.x0)


def constrained():
    """CEC 2006, without the two problems on which hardly any method finds a feasible point."""
    import pygmo

    for number in sorted({*range(1, 25)} - {20, 22}):
        source = pygmo.cec2006(number)
        problem = pygmo.problem(source)
        best, split = problem.fitness(source.best_known())[0], 1 + problem.get_nec()

        def part(index, problem=problem):
            return lambda x: problem.fitness(x)[index]

        yield Task(
            f"g{number:02}",
            part(0),
            20_000,
            best + max(1, abs(best)) * np.logspace(-1, -4, 4),
            *problem.get_bounds(),
            constraints=part(slice(split, None)) if problem.get_nic() else None,
            equalities=part(slice(1, split)) if problem.get_nec() else None,
            runs=4,
        )


def trajectories():
    """ESA's space missions, with targets from 400% to 1% above the best known."""
    from fcmaes import astro

    for name, best in {"Cassini1": 4.9307, "Cassini2": 8.383, "Messenger": 8.630, "Rosetta": 1.3434}.items():
        problem, targets = getattr(astro, name)(), best * (1 + np.geomspace(4, 0.01, 20))
        box = np.array([problem.bounds.lb, problem.bounds.ub], float)
        yield Task(name, problem.fun, 50_000, targets, *box, runs=8)


def nist(folder):
    """NIST's non-linear regression files: a task with a box ten times their starting values and a target of
    six digits, its residuals, and the certified deviations."""
    functions = {name: getattr(np, name) for name in ("exp", "cos", "sin", "arctan", "pi")}
    for path in sorted(Path(folder).glob("*.dat")):
        text = path.read_text()
        # Nelson has two predictors, Lanczos 1 and 2 have residuals that are only rounding, and ENSO's
        # certified point lies outside its box.
        if path.stem in ("Nelson", "Lanczos1", "Lanczos2", "ENSO"):
            continue
        formula = re.search(r"(?s)\n\s+y\s+=(.*?)\+\s+e\s", text)[1]
        model = compile(" ".join(formula.split()).replace("[", "(").replace("]", ")"), path.name, "eval")
        table = np.array(re.findall(r"b\d+ =\s+(\S+)\s+(\S+)\s+(\S+)\s+(\S+)", text), float)
        y, x = np.loadtxt(text.splitlines()[60:], unpack=True)

        def residuals(b, model=model, x=x, y=y):
            names = {f"b{i + 1}": value for i, value in enumerate(b)} | functions
            return eval(model, {"__builtins__": {}, "x": x} | names) - y

        def misfit(b, residuals=residuals):
            return np.sum(residuals(b) ** 2)

        certified, starts = float(re.search(r"Residual Sum of Squares:\s+(\S+)", text)[1]), table[:, :2]
        box = 10 * starts.min(1).clip(max=0), 10 * starts.max(1).clip(min=0)
        task = Task(path.stem, misfit, 5_000 * len(starts), np.array([certified * (1 + 1e-6)]), *box, runs=8)
        yield task, residuals, table[:, 2:].T


def fits(folder):
    return (task for task, *_ in nist(folder))


# No rule of the default was chosen on these two.


def coco_constrained():
    import cocoex

    suite = cocoex.Suite("bbob-constrained", "instances: 1", "dimensions: 5")
    for problem in map(suite.get_problem, range(len(suite))):
        box = problem.lower_bounds, problem.upper_bounds
        targets = _coco_optimum(problem) + np.logspace(2, -6, 41)
        yield Task(f"f{problem.id_function}", problem, 5_000, targets, *box, constraints=problem.constraint)


def cec2011():
    """Those with at most 30 variables that take under a millisecond. No optima are known."""
    import minionpy

    for number in (1, 2, 5, 6, 7, 10, 13, 14, 15):
        problem = minionpy.CEC2011Functions(number)
        box = np.array([problem.lb, problem.ub], float)
        yield Task(f"p{number}", lambda x, f=problem: f([x.tolist()])[0], 20_000, None, *box, runs=5)
