"""How a job's runs are spread over processes, devices, threads and time."""

import dataclasses
import math
import os
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.extend.core
import numpy as np
from jax.sharding import Mesh, NamedSharding, make_single_device_sharding

from evojax_suite.core import memory, validation
from evojax_suite.core.moves import InMoves
from evojax_suite.core.options import holds_foreign_code
from evojax_suite.core.task import Task
from evojax_suite.jax_private import may_raise, without_hand_over
from evojax_suite.kernels.platforms import as_accelerator

_MEMORY_SHARE = 0.5
# A CPU chunk whose state is about this large stays in a core's cache.
_CACHE_BYTES = 2**20
SLAB_RUNS = 128
"""The most in a slab, and in a threaded chunk in parts. With fewer, calls would outweigh the work."""
# The array elements for a row of all runs from which a job in parts gains by threads.
_WORTH_THREADS = 60_000
# The most for one row of a light objective.
_LIGHT_IN_PARTS = 2_000
# Within these, two calls a generation on one thread take about as long as compiling the fused loop, or less.
_SMALL_BUDGET, _SMALL_EVALUATIONS, _SMALL_WORK = 50_000, 200_000, 2 * 10**8
# Array elements that an algorithm touches for each variable of a row, and turns of a loop of unknown length.
_SEARCH_WORK, _TURNS = 50, 100
# With at most so many runs of over so many evaluations, joining the parts saves more time than it takes.
_FEW_RUNS, _LONG_RUN = 8, 200_000
_SHORT_SUM, _LARGE_STATE, _LARGE_MAP = 32, 10_000, 10**6
# Generations in a stretch, and the array elements for a row of all runs up to which a round trip matters.
_STRETCH, _LIGHT = 16, 10**7


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """Runs go through in waves that fit memory; a wave is made of chunks, each one compiled call."""

    devices: tuple[Any, ...]
    """This process's. They share the runs or, if there is only one, its rows."""
    processes: int = 1
    mesh: Mesh | None = None
    """The caller's, if the objective's data lies on it. Every device then holds every run."""
    fused: bool = False
    """Whether the objective and the search are one compiled loop, rather than two programs."""
    parted: bool = False
    """Whether, instead, each of the algorithm's moves is a program of its own."""
    loops: bool = False
    """Whether chunks go through many generations on their own."""
    threaded: bool = False
    """Whether they may then have a core each."""
    is_light: bool = False
    """Whether the objective costs a job in parts less than calling it does."""
    chains: bool = False
    """Whether it is therefore compiled again, with all else that lies between two generations' moves."""
    chunk: int = 1
    chunks: int = 1
    """Chunks in a wave."""
    threads: int = 1
    piece: int | None = None
    """How many rows are evaluated at once, if not all fit."""
    stretch: int = 1
    """How many generations an accelerator takes without a round trip to the host."""
    in_place: bool = False
    """Whether the fused loop overwrites its state, which saves a large network a quarter of its memory."""
    has_short_sums: bool = False
    """Whether the search and the objective sum over few numbers at a time."""

    @property
    def wave(self) -> int:
        """Runs in a wave."""
        return self.chunk * self.chunks

    def own_runs(self, runs: int) -> np.ndarray:
        """This process's run indices; negative ones pad the shares to one length."""
        share = -(-runs // self.processes)
        indices = np.arange(share) + (share * jax.process_index() if self.processes > 1 else 0)
        return np.where(indices < runs, indices, -1).astype(np.int32)

    def divided(self, runs: int, kept: int, most: int) -> Self:
        """With equal chunks, as few as a core's cache and the number of threads allow.

        Args:
            runs: this process's.
            kept: the bytes of a run's state.
            most: how many runs a device has memory for.
        """
        device, shares = self.devices[0], len(self.devices) if runs > 1 else 1
        wave = math.ceil(runs / math.ceil(runs / (max(1, most) * shares)))
        if shares > 1:
            return dataclasses.replace(self, chunk=math.ceil(wave / shares) * shares)
        threads = min(cores(), wave) if self.threaded and device.platform == "cpu" and not self.mesh else 1
        fitting = SLAB_RUNS if self.parted else _CACHE_BYTES / kept
        chunks = threads * math.ceil(wave / (fitting * threads)) if threads > 1 else 1
        chunk = math.ceil(wave / chunks)
        return dataclasses.replace(self, chunk=chunk, chunks=math.ceil(wave / chunk), threads=threads)

    def in_smaller_pieces(self, rows: int, needed: float) -> Self | None:
        """With fewer rows evaluated at once, if so many bytes do not fit and they can be cut further."""
        if (piece := self.piece or rows) == 1 or not self.room < needed < math.inf:
            return None
        # Equal pieces, or XLA would compile the remainder's too, and might run it beside the others.
        sizes = range(max(1, min(piece // 2, int(piece * self.room / needed))), 0, -1)
        return dataclasses.replace(self, piece=next(size for size in sizes if rows % size == 0))

    def row_mesh(self, runs: int) -> Mesh | None:
        """The devices that share each batch's rows, if any do."""
        return self.shardings(runs)[0].mesh if len(self.devices) > 1 and runs == 1 else None

    def shardings(self, runs: int) -> tuple[Any, Any]:
        """Of what all runs share, and of arrays with an axis of runs."""
        if self.mesh is None and len(self.devices) == 1:
            return (make_single_device_sharding(self.devices[0]),) * 2
        mesh = self.mesh or Mesh(np.array(self.devices), ("runs" if runs > 1 else "rows",))
        split = jax.P("runs") if self.mesh is None and runs > 1 else jax.P()
        return NamedSharding(mesh, jax.P()), NamedSharding(mesh, split)

    @property
    def room(self) -> int:
        """Bytes that the runs may take on a device."""
        sharing = len(self.devices) if self.devices[0].platform == "cpu" else 1
        return int(_MEMORY_SHARE * memory.capacity(self.devices[0])) // sharing


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _place(devices: Any, runs: int) -> Plan:
    """Check the `devices` keyword: None for all, a count of local devices, or a list of devices."""
    local = jax.local_devices()
    if devices is None:
        if jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
            return Plan(devices=(memory.default_device(),))
        return Plan(devices=tuple(local[:runs]), processes=jax.process_count() if runs > 1 else 1)
    if isinstance(devices, jax.Device):
        devices = [devices]
    if not isinstance(devices, Sequence):
        count = validation.whole_number("devices", devices)
        if count > len(local):
            raise ValueError(f"devices is {count}, but JAX sees {len(local)}; ask for at most that many")
        devices = local[:count]
    if not devices or not all(isinstance(d, jax.Device) for d in devices) or len(set(devices)) < len(devices):
        raise TypeError(f"devices must be a count or distinct devices from jax.devices(), got {devices!r}")
    own = tuple(device for device in devices if device.process_index == jax.process_index())
    processes = len({device.process_index for device in devices})
    if not own or processes not in (1, jax.process_count()):
        raise ValueError(f"devices must be this process's own or cover every process, got {devices!r}")
    return Plan(devices=own) if runs == 1 else Plan(devices=own[:runs], processes=processes)


def for_python(task: Task, devices: Any) -> Plan:
    """On one CPU, unless the user names a device: an accelerator's memory is left to the function."""
    plan = _place(devices, task.count)
    device = memory.cpu_device() if devices is None else plan.devices[0]
    return dataclasses.replace(plan, devices=(without_hand_over(device),), parted=_has_parts(task, device))


def for_jax(task: Task, devices: Any, jaxpr: Any, mesh: Mesh | None, stepwise: bool) -> Plan:
    """The fused loop, or for a small job two programs on one device. `jaxpr` is the objective's."""
    plan = _place(devices, task.count)
    if mesh is not None:
        plan = Plan(devices=tuple(mesh.local_devices[:1]), mesh=mesh)
    first = plan.devices[0]
    is_small, is_alone = _is_small(task, work := elements(jaxpr)), len(plan.devices) == 1
    is_long = task.count <= _FEW_RUNS and task.budget > _LONG_RUN
    parted = mesh is None and _has_parts(task, first) and not is_long
    if (is_small and (devices is None or is_alone)) or (parted and is_alone):
        stays = mesh is not None or jaxpr.effects  # its data, or its tokens, are on JAX's own devices
        plan = dataclasses.replace(plan, devices=(first if stays else without_hand_over(first),))
        return _in_parts(plan, task, work, bool(jaxpr.effects), stepwise) if parted else plan
    if task.supply is not None:  # Python fetches each item
        return plan
    in_stretches = (first.platform != "cpu" or as_accelerator.value) and not stepwise
    turns = stretch(task, jaxpr) if in_stretches else 1
    is_short = task.objectives == 1 and max(task.space.dim, _longest_sum(jaxpr)) <= _SHORT_SUM
    in_place = _has_a_large_state(task) and not may_raise(jaxpr)  # a failure would leave no state
    return dataclasses.replace(
        plan, fused=True, loops=True, threaded=True, stretch=turns, in_place=in_place, has_short_sums=is_short
    )


def _in_parts(plan: Plan, task: Task, work: int, has_effects: bool, stepwise: bool) -> Plan:
    loops = not stepwise and not has_effects and task.supply is None
    threaded = loops and task.count * (work + _SEARCH_WORK * task.space.dim) >= _WORTH_THREADS
    is_light = work <= _LIGHT_IN_PARTS and not has_effects
    chains = loops and is_light and not _is_small(task, work)
    return dataclasses.replace(
        plan, parted=True, loops=loops, threaded=threaded, is_light=is_light, chains=chains
    )


def _longest_sum(jaxpr: Any) -> int:
    """The most numbers that a program reduces to one."""
    longest = 0
    for equation in jaxpr.eqns:
        if equation.primitive.name.startswith("reduce_"):
            longest = max(longest, equation.invars[0].aval.size // max(equation.outvars[0].aval.size, 1))
        longest = max([longest, *map(_longest_sum, jax.extend.core.jaxprs_in_params(equation.params))])
    return longest


def _has_parts(task: Task, device: Any) -> bool:
    """An accelerator makes all moves at once sooner than it could ask which are due."""
    is_cpu = device.platform == "cpu" and not as_accelerator.value
    return is_cpu and not holds_foreign_code(task.optimizer) and isinstance(task.optimizer, InMoves)


def stretch(task: Task, jaxpr: Any) -> int:
    """For an accelerator. Generations after the runs' end are wasted, so a heavy one goes alone."""
    return _STRETCH if task.count * elements(jaxpr) <= _LIGHT and not jaxpr.effects else 1


def _is_a_large_network(task: Task) -> bool:
    return task.factored and task.space.dim >= _LARGE_STATE


def _has_a_large_state(task: Task) -> bool:
    return _is_a_large_network(task) or bool(task.cells and task.cells.count * task.space.dim >= _LARGE_MAP)


def _is_small(task: Task, work: int) -> bool:
    """Whether compiling the fused loop would take longer than it saves. This depends on the job alone."""
    evaluations = task.count * int(task.budget)
    if task.budget > _SMALL_BUDGET or evaluations > _SMALL_EVALUATIONS:
        return False
    if _has_a_large_state(task):  # two programs would hand its state to and fro
        return False
    # Only the fused loop gives each core its own runs.
    return task.count == 1 or evaluations * (work + _SEARCH_WORK * task.space.dim) <= _SMALL_WORK


def elements(jaxpr: Any, each_turn: bool = True) -> int:
    """How many array elements a program reads and writes: at every turn of its loops, or once."""
    total = 0
    for equation in jaxpr.eqns:
        inner = [elements(part, each_turn) for part in jax.extend.core.jaxprs_in_params(equation.params)]
        name, atoms = equation.primitive.name, [*(equation.invars if each_turn else ()), *equation.outvars]
        turns = equation.params["length"] if name == "scan" else _TURNS if name == "while" else 1
        own = sum(math.prod(getattr(atom.aval, "shape", ())) for atom in atoms)
        total += own + (turns if each_turn else 1) * (max(inner) if name == "cond" else sum(inner))
    return total
