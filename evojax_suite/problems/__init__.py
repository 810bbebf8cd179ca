"""Benchmark problems by name: `make("bbob/f10", dim=10, instance=1)`."""

import inspect
from typing import TYPE_CHECKING, Any

from evojax_suite.core import lazy, registry, validation

if TYPE_CHECKING:
    from evojax_suite.problems.problem import Problem

__all__ = ["Problem", "make", "names"]
__getattr__ = lazy.exports(__name__, (), {"Problem": "problems.problem"})[1]


def names(multi: bool | None = None, diverse: bool = False) -> list[str]:
    """List the built-in problems.

    Args:
        multi: only those with several objectives (True), or only those with one (False).
        diverse: those for `minimize_diverse` instead, which return measures too.

    Returns:
        Their names.

    Example:
        >>> import evojax_suite as ejs
        >>> "zdt1" in ejs.problems.names(multi=True)
        True
    """
    return [e.name for e in registry.entries(__name__) if multi in (None, e.multi) and e.diverse == diverse]


def make(name: str, dim: int | None = None, **options: Any) -> "Problem":
    """Make a built-in problem by name.

    Args:
        name: one of `names()`.
        dim: the number of variables; by default its usual one.
        options: those of its suite, such as `instance`.

    Returns:
        A `Problem`, which brings its own space to `minimize`.

    Example:
        >>> import evojax_suite as ejs
        >>> problem = ejs.problems.make("bbob/f1", dim=5, instance=1)
        >>> print(problem, problem.optimum)
        Problem('bbob/f1', dim=5) 79.48
    """
    entry = registry.find(__name__, "problem", name)
    build = entry.load()
    if dim is not None:
        options["dim"] = validation.whole_number("dim", dim)
    known = [option for option in inspect.signature(build).parameters if option not in entry.preset]
    for option in options:
        if option not in known:
            raise TypeError(validation.unknown(f"{entry.name} option", option, known))
    from evojax_suite.core.guest import standard_promotion  # `names` needs no JAX

    with standard_promotion():
        return build(**entry.preset, **options)
