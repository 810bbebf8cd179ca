"""Running a paper's experiment as a study."""

from typing import Any

from evojax_suite.study.experiment import compare
from evojax_suite.study.results import Results


def complete(**settings: Any) -> Results:
    """`compare`, but a failed cell is an error: a claim cannot be judged without it."""
    results = compare(**settings)
    if results.failures:
        raise RuntimeError(results.failure_note())
    return results
