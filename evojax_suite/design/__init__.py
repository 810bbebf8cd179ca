"""Design a variation operator for your own problems, and check the invariances of any algorithm."""

from typing import TYPE_CHECKING

from evojax_suite.core import lazy as _lazy

if TYPE_CHECKING:
    from evojax_suite.design.algorithm_check import check_algorithm as check_algorithm
    from evojax_suite.design.invariance import Invariances as Invariances
    from evojax_suite.design.operator_check import check_operator as check_operator
    from evojax_suite.design.search import Design as Design
    from evojax_suite.design.search import design_operator as design_operator
    from evojax_suite.operators.autov import Operator as Operator

_HOMES = {
    "Design": "design.search",
    "Invariances": "design.invariance",
    "Operator": "operators.autov",
    "check_algorithm": "design.algorithm_check",
    "check_operator": "design.operator_check",
    "design_operator": "design.search",
}
__all__, __getattr__, __dir__ = _lazy.exports(__name__, (), _HOMES)
