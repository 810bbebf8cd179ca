"""Evolution strategies: a search distribution that adapts to ranked samples."""

from evojax_suite.core.registry import Entry

ENTRIES = [
    Entry("lq-cmaes", "lq_cmaes:LQCMAES", "CMA-ES ranked by a quadratic model: for costly functions"),
    Entry("cmaes", "cmaes:CMAES", "Active CMA-ES: learns the scaling and correlations of the variables"),
    Entry("sep-cmaes", "sep_cmaes:SepCMAES", "CMA-ES with a diagonal covariance, for many variables"),
    Entry("fcmaes", "fcmaes:FCMAES", "Fast CMA-ES: a few stored paths in place of the covariance"),
    Entry("lm-maes", "lm_maes:LMMAES", "Learns a few long axes: for rotated problems in many variables"),
    Entry("openes", "openes:OpenES", "Gradient estimates from mirrored samples, with any optax optimizer"),
    Entry(
        "eggroll", "eggroll:EGGROLL", "OpenES with low-rank noise: large networks at the speed of inference"
    ),
    Entry("snes", "snes:SNES", "The separable natural evolution strategy, for many variables"),
    Entry("pgpe", "pgpe:PGPE", "Mirrored samples move the mean and each deviation, with ClipUp or optax"),
    Entry("crfmnes", "crfmnes:CRFMNES", "A natural evolution strategy that learns scales and one direction"),
    Entry("ars", "ars:ARS", "Augmented random search: steps along the best few random directions"),
    Entry("lra-cmaes", "lra_cmaes:LRACMAES", "CMA-ES that learns more slowly under noise or many optima"),
]
