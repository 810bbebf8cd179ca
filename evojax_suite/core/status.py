"""Why a run ended."""

import enum


class Status(enum.IntEnum):
    """Results hold these as integer arrays: `result.status == Status.TARGET` is a mask over runs."""

    RUNNING = 0
    """Not ended yet: seen in callbacks and in hand-written loops."""
    BUDGET = 1
    """Every evaluation was spent."""
    TARGET = 2
    """A feasible point reached the target."""
    CONVERGED = 3
    """The search can make no more progress."""
    NO_FINITE_VALUE = 4
    """Every value was NaN or infinitely bad."""
    INFEASIBLE = 5
    """No point met the constraints; the result is the one that violates them least."""
    INTERRUPTED = 6
    """Stopped by Ctrl-C, a callback or an exception."""
    TIME = 7
    """Its `seconds` were over."""
