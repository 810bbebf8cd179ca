"""Bringing together the results of several hosts, however far apart they finish."""

from typing import Any

import jax
from jax.experimental import multihost_utils

from evojax_suite import jax_private
from evojax_suite.core.guest import nans_allowed


def gather(result: Any) -> Any:
    """Every process's results, on every process."""
    jax_private.wait_for_all_hosts()
    with jax.set_mesh(None), jax.transfer_guard("allow"), nans_allowed():
        return multihost_utils.process_allgather(result, tiled=True)
