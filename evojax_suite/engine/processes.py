"""Bringing together the results of several hosts, however far apart they finish."""

import itertools
from typing import Any

import jax
from jax._src import distributed
from jax.experimental import multihost_utils

from evojax_suite.core.guest import nans_allowed

_PATIENCE_MS = 2**31 - 1  # 24 days
_meetings = itertools.count()


def gather(result: Any) -> Any:
    """Every process's results, on every process."""
    # A collective gives up on a late host within a minute or so. The coordinator waits, and still
    # notices a host that has died.
    if (client := distributed.global_state.client) is not None:
        client.wait_at_barrier(f"evojax_suite/{next(_meetings)}", _PATIENCE_MS)
    with jax.set_mesh(None), jax.transfer_guard("allow"), nans_allowed():
        return multihost_utils.process_allgather(result, tiled=True)
