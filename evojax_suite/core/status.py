"""Why a run ended."""

import enum


class Status(enum.IntEnum):
    """Why a run ended.

    Results hold these as integer arrays, so a comparison gives a mask over the runs.

    Example:
        >>> import evojax_suite as ejs
        >>> space = ejs.Space.box(-5, 5, dim=2)
        >>> result = ejs.minimize(lambda x: x @ x, space, "de", budget=10_000, runs=2, target=0.01)
        >>> print(result.status == ejs.Status.TARGET)
        [ True  True]
    """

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
    DATA = 8
    """Its `data` ran out."""
