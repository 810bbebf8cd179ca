"""The defaults on discrete problems, each beside a specialist. The instances are drawn at random.

    python benchmarks/discrete.py [orders] [totals] [models] [fronts]

orders: permutations, beside pymoo's GA with order crossover and inversion, at the better of two populations.
totals: integers with a weighted total, beside the optimum from `scipy.optimize.milp`.
models: three kinds of scikit-learn classifier with settings of their own, beside Optuna's TPE.
fronts: two tours' lengths and two knapsacks' values, beside pymoo's NSGA-II with operators for each.
"""

import functools
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from common import DEFAULT, few, machine, print_table, seconds, sized

import evojax_suite as ejs

BUDGET, RUNS, PEER_RUNS = sized(20_000, 200), sized(30, 2), sized(5, 1)


def tour(rng, size):
    towns = rng.random((size, 2))
    legs = np.hypot(*(towns[:, None] - towns).T).astype("f")
    return lambda order, xp: xp.asarray(legs)[order, xp.roll(order, 1, -1)].sum(-1)


def flow_shop(rng, size, machines=10):
    times = rng.integers(1, 100, (machines, size)).astype("f")

    def makespan(order, xp):
        """Job by job for JAX, and machine by machine for NumPy, as suits each."""
        if xp is jnp:
            return jax.lax.scan(with_job, [np.float32(0)] * machines, order)[0][-1]
        done = 0
        for own in times[:, order]:
            busy = own.cumsum(-1)
            done = busy + np.maximum.accumulate(done - busy + own, -1)
        return done[..., -1]

    def with_job(ends, job):
        ready = 0
        return [
            ready := jnp.maximum(end, ready) + own
            for end, own in zip(ends, jnp.asarray(times)[:, job], strict=True)
        ], None

    return makespan


def assignment(rng, size):
    sites = np.column_stack(np.divmod(np.arange(size), 5))
    ways = abs(sites[:, None] - sites).sum(2).astype("f")
    flows = np.triu(rng.integers(0, 10, (size, size)) * (rng.random((size, size)) < 0.6), 1).astype("f")
    a, b = np.nonzero(flows)
    return lambda order, xp: xp.asarray(ways)[order[..., a], order[..., b]] @ flows[a, b]


def by_pymoo(functions, size, population, seed, limit=None):
    """Its values. Without a `limit` the variables are a permutation, and with one they are bits."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.operators.crossover import ox, pntx
    from pymoo.operators.mutation import bitflip, inversion
    from pymoo.operators.sampling import rnd
    from pymoo.optimize import minimize

    class Posed(Problem):
        def _evaluate(self, x, out):
            out["F"] = np.column_stack([function(x.astype(int), np) for function in functions])
            out |= {"G": limit(x)} if limit else {}

    operators = rnd.PermutationRandomSampling(), ox.OrderCrossover(), inversion.InversionMutation()
    if limit:
        operators = rnd.BinaryRandomSampling(), pntx.TwoPointCrossover(), bitflip.BitflipMutation()
    named = dict(zip(("sampling", "crossover", "mutation"), operators, strict=True))
    algorithm = (GA if len(functions) == 1 else NSGA2)(population, eliminate_duplicates=True, **named)
    problem = Posed(size, len(functions), n_ieq_constr=int(bool(limit)), xl=0, xu=size - 1, vtype=int)
    return minimize(problem, algorithm, ("n_eval", BUDGET), seed=seed).F


def orders():
    def row(name, draw, size):
        fun, space = draw(np.random.default_rng(0), size), ejs.Space.of(ejs.Permutation(size))
        call = functools.partial(
            ejs.minimize, lambda x: fun(x, jnp), space, DEFAULT, budget=BUDGET, runs=RUNS
        )
        call()
        result, ours = seconds(call)
        theirs = [
            seconds(lambda n=n: [by_pymoo([fun], size, n, seed)[0] for seed in range(PEER_RUNS)])
            for n in few((20, 100))
        ]
        best, quickest = min(np.mean(values) for values, _ in theirs), min(time for _, time in theirs)
        return name, f"{result.fun.mean():.4g}", f"{best:.4g}", (RUNS / ours) / (PEER_RUNS / quickest)

    cases = ("Tour, 50", tour, 50), ("Flow shop, 20", flow_shop, 20), ("Assignment, 25", assignment, 25)
    print_table(["Mean cost", "auto", "pymoo", "Times its speed, warm"], (row(*case) for case in few(cases)))


def totals():
    from scipy.optimize import Bounds, LinearConstraint, milp

    def gaps(rng, size, most, heaviest, is_exact):
        """The least cost of just this total, or the most value within it."""
        weights = rng.integers(1 + heaviest // 20, heaviest, size).astype("f")
        costs = (weights * rng.uniform(0.5, 1.5, size) * (1 if is_exact else -1)).astype("f")
        total = weights @ rng.integers(0, most + 1, size)
        limit = LinearConstraint(weights, total if is_exact else -np.inf, total)
        best = milp(
            costs, constraints=limit, integrality=1, bounds=Bounds(0, most), options={"mip_rel_gap": 0}
        )
        limits = {"equalities" if is_exact else "constraints": lambda x: x @ weights - total}
        space = ejs.Space.of(ejs.Integer([0] * size, most))
        result = ejs.minimize(lambda x: x @ costs, space, DEFAULT, budget=BUDGET, runs=4, **limits)
        return np.where(result.violation > 0, np.inf, abs(result.fun / best.fun - 1))

    def row(size, is_exact):
        rng, kinds = np.random.default_rng(size), [(m, w) for m in (1, 5, 20) for w in (20, 100, 1_000)]
        found = np.concatenate([gaps(rng, size, *kind, is_exact) for kind in few(kinds)])
        return f"{size}, {'equality' if is_exact else 'limit'}", f"{found.mean():.3%}", f"{found.max():.3%}"

    cases = [(size, is_exact) for is_exact in (True, False) for size in (10, 20, 30)]
    print_table(["Integers", "Mean gap", "Worst"], (row(*case) for case in few(cases)))


def models():
    import optuna
    from sklearn import datasets, model_selection, neighbors, preprocessing, svm, tree

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    warnings.simplefilter("ignore")
    budget, seeds = sized(60, 12), sized(20, 1)
    kinds = {
        svm.SVC: {"C": ejs.Real(1e-3, 1e3, log=True), "gamma": ejs.Real(1e-5, 10, log=True)},
        neighbors.KNeighborsClassifier: {"n_neighbors": ejs.Integer(1, 30), "p": ejs.Choice([1, 2])},
        tree.DecisionTreeClassifier: {
            "max_depth": ejs.Integer(1, 12),
            "min_samples_leaf": ejs.Integer(1, 20),
        },
    }
    space = ejs.Space.of(ejs.Choice([functools.partial(kind, **own) for kind, own in kinds.items()]))

    def suggested(trial, name, variable):
        if isinstance(variable, ejs.Choice):
            return trial.suggest_categorical(name, variable.options)
        suggest = trial.suggest_float if isinstance(variable, ejs.Real) else trial.suggest_int
        return suggest(name, variable.lower, variable.upper, log=variable.log)

    def row(name, features, classes):
        features, tried = preprocessing.scale(features[:400]), []

        def error(make):
            tried.append(repr(make))
            model = make(random_state=0) if make.func is tree.DecisionTreeClassifier else make()
            return 1 - model_selection.cross_val_score(model, features, classes[:400], cv=3).mean()

        def objective(trial):
            kind = [*kinds][trial.suggest_categorical("kind", range(len(kinds)))]
            own = {key: suggested(trial, key, each) for key, each in kinds[kind].items()}
            return error(functools.partial(kind, **own))

        def ours(seed):
            return ejs.minimize(ejs.host(error), space, DEFAULT, budget=budget, key=seed).fun

        def tpe(seed):
            study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
            study.optimize(objective, budget)
            return study.best_value

        cells = [name]
        for search in (ours, tpe):
            tried.clear()
            errors = [search(seed) for seed in range(seeds)]
            repeats = np.mean([budget - len({*own}) for own in np.reshape(tried, (seeds, budget))])
            cells += [f"{np.mean(errors):.2%} ± {np.std(errors) / seeds**0.5:.2%}", repeats]
        return cells

    sets = {
        name: getattr(datasets, f"load_{name}")(return_X_y=True)
        for name in ("digits", "breast_cancer", "wine")
    }
    sets["made"] = datasets.make_classification(400, 12, n_informative=6, n_classes=3, random_state=0)
    columns = ["Data", "auto's error", "Repeats", "TPE's error", "Repeats"]
    print_table(columns, (row(name, *data) for name, data in few(sets.items())))


def fronts():
    import moocore

    def row(name, functions, space, limit=None):
        def fun(x):
            return jnp.stack([function(x, jnp) for function in functions])

        algorithm = sized("auto", "nsga2")
        result = ejs.minimize_pareto(fun, space, algorithm, budget=BUDGET, runs=PEER_RUNS, constraints=limit)
        ours = [np.asarray(values[valid]) for values, valid in zip(result.fun, result.valid, strict=True)]
        theirs = [by_pymoo(functions, space.dim, 100, seed, limit) for seed in range(PEER_RUNS)]
        low, high = (end(np.vstack(ours + theirs), 0) for end in (np.min, np.max))
        volumes = [moocore.hypervolume((front - low) / (high - low), ref=1.1) for front in ours + theirs]
        return name, *np.reshape(volumes, (2, -1)).mean(1)

    rng = np.random.default_rng(0)
    weights, *values = rng.integers(10, 100, (3, 100)).astype("f")
    packed = [lambda x, xp, own=own: -x @ own for own in values]
    cases = [
        ("Two tours, 30", [tour(rng, 30), tour(rng, 30)], ejs.Space.of(ejs.Permutation(30))),
        ("Knapsack, 100", packed, ejs.Space.of(ejs.Integer([0] * 100, 1)), lambda x: x @ weights - 2_500),
    ]
    print_table(["Hypervolume", "auto", "pymoo"], (row(*case) for case in few(cases)))


if __name__ == "__main__":
    print(machine())
    for part in sys.argv[1:] or ("orders", "totals", "models", "fronts"):
        {each.__name__: each for each in (orders, totals, models, fronts)}[part]()
