import jax
import numpy as np

from evojax_suite.kernels import minima


def test_clamp_matches_numpy_and_keeps_nan(dtype):
    x = np.array([-np.inf, -3, -1, 0.5, 2, 7, np.inf, np.nan], dtype)
    np.testing.assert_array_equal(jax.jit(minima.clamp)(x, -1.0, 2.0), np.clip(x, -1, 2))
