"""Tables II and III of the q-Gaussian paper with their time, or the offline errors on moving peaks.

python benchmarks/q_gaussian.py [--out DIR]    # also prints all that the same runs show
python benchmarks/q_gaussian.py --peaks
"""

import argparse
import dataclasses

from common import QUICK, few, machine, print_table, seconds, sized

import evojax_suite as ejs
from evojax_suite.cli.reproduce import command
from evojax_suite.core.trees import stack
from evojax_suite.study.metrics.dynamic import measure


def moving_peaks(runs, environments):
    """Each run has its own landscape, the same for every algorithm."""
    instances = [ejs.problems.make("moving-peaks", instance=run) for run in range(runs)]
    problem = dataclasses.replace(instances[0], data=ejs.per_run(stack([each.data for each in instances])))
    for name in few(("random-search", "qgep", "pso", "de", "cmaes")):
        measures = measure(problem, name, budget=5_000 * environments, runs=runs)
        errors = (measures.offline_error, measures.best_before_change)
        yield [
            f"`{name}`",
            *(f"{error.mean():.1f} ± {error.std(ddof=1) / runs**0.5:.1f}" for error in errors),
        ]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--peaks", action="store_true")
    parser.add_argument("--out", help="save the tables and figures here")
    options = parser.parse_args()
    print(machine())
    if options.peaks:
        rows = moving_peaks(*sized((30, 100), (2, 2)))
        print_table(["algorithm", "offline error", "best before change"], rows)
        return
    arguments = ["q-gaussian", *["--quick"] * QUICK, *(["--out", options.out] if options.out else [])]
    _, elapsed = seconds(lambda: command.main(arguments, standalone_mode=False))
    print(f"\nThe reproduction took {elapsed:.0f} s, compiling included.")


if __name__ == "__main__":
    main()
