"""Tuning problems in which each option has its own best rate.

    python benchmarks/options.py [PROBLEMS]

Regret is the gap to a problem's best value. The problems are drawn at random, half with a parabola round
each option's best rate and half with a funnel that levels off.
"""

import sys

import numpy as np
import optuna
from common import DEFAULT, print_table, sized

import evojax_suite as ejs


class Tuning:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.options = 3 + seed % 6
        self.floors, self.rates = rng.uniform(0, 0.5, self.options), rng.uniform(-4.5, -0.5, self.options)
        self.steepness, self.depth = rng.uniform(0.05, 0.5, self.options), rng.integers(1, 13)
        self.levels_off = seed // 6 % 2

    def regret(self, option, rate, depth):
        miss = self.steepness[option] * (np.log10(rate) - self.rates[option]) ** 2
        miss = np.tanh(np.sqrt(miss)) if self.levels_off else miss
        return self.floors[option] - self.floors.min() + miss + 0.02 * abs(depth - self.depth)


def ours(problems, budget, algorithm):
    """Problems with as many options are the runs of one job."""
    for options in sorted({problem.options for problem in problems}):
        own = [problem for problem in problems if problem.options == options]
        variables = ejs.Choice(range(options)), ejs.Real(1e-5, 1, log=True), ejs.Integer(1, 12)
        fun = ejs.host(lambda point, run, own=own: own[run].regret(*point))
        runs = {"runs": len(own), "args": (ejs.per_run(np.arange(len(own))),), "key": options}
        yield from ejs.minimize(fun, ejs.Space.of(variables), algorithm, budget=budget, **runs).fun


def tpe(problem, budget, seed):
    def objective(trial):
        option = trial.suggest_categorical("option", range(problem.options))
        rate = trial.suggest_float("rate", 1e-5, 1, log=True)
        return problem.regret(option, rate, trial.suggest_int("depth", 1, 12))

    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(objective, budget)
    return study.best_value


def rows(problems):
    for budget in sized((60, 120), (12,)):
        peer = [tpe(problem, budget, seed) for seed, problem in enumerate(problems)]
        found = [*ours(problems, budget, DEFAULT)], peer, [*ours(problems, budget, "random-search")]
        yield budget, *(f"{np.mean(each):.4f} ± {np.std(each) / len(each) ** 0.5:.4f}" for each in found)


if __name__ == "__main__":
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    count = int(sys.argv[1]) if sys.argv[1:] else sized(240, 1)
    print_table(["Evaluations", "auto", "TPE", "random"], rows([*map(Tuning, range(count))]))
