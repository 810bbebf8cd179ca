"""The default on the tabular tuning problems of `simple-hpo-bench`, beside random search and Optuna's TPE.

    python benchmarks/tuning.py [SEEDS]

A run has 100 evaluations, and each is the mean of a setting's recorded trainings. Its regret is the gap
to the table's best setting, as a share of the median setting's gap. Numbers are `Integer` places in the
table's grid and names are a `Choice`, for Optuna as for us.
"""

import sys

import hpo_benchmarks
import numpy as np
import optuna
import scipy.stats
from common import DEFAULT, few, print_table, sized

import evojax_suite as ejs

BUDGET = sized(100, 12)


class Table:
    def __init__(self, family, name):
        self.name, self.bench = name, family(name, seed=0)
        ((self.metric, direction),) = self.bench.directions.items()
        self.sign, self.grid = (-1 if direction == "maximize" else 1), self.bench.search_space
        self.named = {key for key, kind in self.bench.param_types.items() if kind is str}
        means = {key: np.mean(row[self.metric]) for key, row in self.bench._dataset.items()}
        self.means = {key: self.sign * mean for key, mean in means.items()}
        self.best, self.median = np.quantile([*self.means.values()], [0, 0.5])

    def __call__(self, point):
        places = (self.grid[key].index(point[key]) if key in self.named else point[key] for key in self.grid)
        return self.means["".join(map(str, places))]

    def regret(self, point):
        return (self(point) - self.best) / (self.median - self.best)


def ours(table, seeds, algorithm):
    variables = {
        key: ejs.Choice(values) if key in table.named else ejs.Integer(0, len(values) - 1)
        for key, values in table.grid.items()
    }
    result = ejs.minimize(ejs.host(table), ejs.Space.of(variables), algorithm, budget=BUDGET, runs=seeds)
    return [table.regret(row) for row in result.rows()]


def tpe(table, seeds):
    def objective(trial):
        return table(
            {
                key: trial.suggest_categorical(key, values)
                if key in table.named
                else trial.suggest_int(key, 0, len(values) - 1)
                for key, values in table.grid.items()
            }
        )

    studies = [optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed)) for seed in range(seeds)]
    for study in studies:
        study.optimize(objective, BUDGET)
    return [table.regret(study.best_params) for study in studies]


def tables():
    families = hpo_benchmarks.HPOLib, hpo_benchmarks.HPOBench, hpo_benchmarks.NASBench201
    return (Table(family, name) for family in families for name in family.available_dataset_names)


def rows(seeds):
    regrets = []
    for table in few(tables()):
        found = ours(table, seeds, DEFAULT), tpe(table, seeds), ours(table, seeds, "random-search")
        regrets.append(np.mean(found, 1))
        yield table.name, *(f"{regret:.1%}" for regret in regrets[-1])
    yield "mean", *(f"{regret:.1%}" for regret in np.mean(regrets, 0))
    yield "mean rank", *scipy.stats.rankdata(regrets, axis=1).mean(0).tolist()


if __name__ == "__main__":
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    print_table(["Table", "auto", "TPE", "random"], rows(int(sys.argv[1]) if sys.argv[1:] else sized(20, 2)))
