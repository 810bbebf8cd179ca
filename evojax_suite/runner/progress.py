"""A progress bar on standard error."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def bar(show: bool | None, label: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the amount done. With None, show on a terminal after a second."""
    if not (show or (show is None and _on_a_terminal())):
        yield lambda done: None
        return
    from rich import console, markup, progress

    columns = (*progress.Progress.get_default_columns(), progress.TimeElapsedColumn())
    display = progress.Progress(*columns, console=console.Console(stderr=True), redirect_stdout=False)
    label = markup.escape(label)
    task = display.add_task(f"{label} (compiling)", total=total)
    # From a timer, since nothing is reported while the first call compiles.
    timer = threading.Timer(0 if show else 1, display.start)
    timer.start()
    try:
        yield lambda done: display.update(task, completed=done, description=label)
    finally:
        timer.cancel()
        timer.join()
        if show or display.live.is_started:
            display.start()
            display.stop()


def _on_a_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # None, a logger with only `write`, or a closed file
        return False
