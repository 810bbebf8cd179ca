"""Methods that follow finite-difference gradients to a local optimum, and then begin again."""

from evojax_suite.core.registry import Entry

ENTRIES = [
    Entry("bfgs", "bfgs:BFGS", "Quasi-Newton steps within bounds, with restarts: for smooth functions"),
    Entry("sqp", "sqp:SQP", "Sequential quadratic programming, with restarts: for smooth constraints"),
    Entry("l-bfgs", "lbfgs:LBFGS", "The same in limited memory: for smooth functions of many variables"),
    Entry(
        "gauss-newton",
        "gauss_newton:GaussNewton",
        "Trust-region steps on a model of the residuals: for fits",
        ("lm", "levenberg-marquardt"),
    ),
]
