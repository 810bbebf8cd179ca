"""An exception as one line."""

import traceback
from pathlib import Path

from evojax_suite.storage.code import is_users

# Advice that is meant for Python callers, in the command line's terms.
_REWORDED = {
    "or use minimize_pareto": "or say how many objectives there are with --objectives",
    "(for no bounds, use Space.around)": "(the command line needs a box)",
}


def describe(error: BaseException) -> str:
    """Its message; if it arose in the user's own code, with its type, file and line."""
    frames = [
        frame
        for raised in (error, error.__cause__)
        if raised is not None
        for frame in traceback.extract_tb(raised.__traceback__)
        if frame.filename.endswith(".py") and is_users(frame.filename)
    ]
    message = str(error).strip().split("\n\n")[0]
    for advice, reworded in _REWORDED.items():
        message = message.replace(advice, reworded)
    ours = error.__cause__ is not None or (not frames and isinstance(error, ValueError | TypeError | OSError))
    message = message if ours else f"{type(error).__name__}: {message}"
    return f"{message} ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else message
