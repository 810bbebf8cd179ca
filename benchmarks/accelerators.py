"""What a generation costs on a GPU, counted in what XLA's CUDA back end compiles. It needs no GPU.

    python benchmarks/accelerators.py [NAME ...] [--on a100:float32:1 h100:float64:4 ...]

Install `jax[cuda13]` first. A name is one of our algorithms, or `evosax:` and one of evosax's classes. Each
device has 1,024 runs of a 10-D sphere, and nothing is run, so these are counts and not speeds. The names
`network:eggroll`, `network:openes` and `network:evosax` stand for one run of large_networks.py's perceptron.
`--quick` compiles for the CPU instead, and so needs no CUDA.
"""

import argparse
import collections
import functools
import itertools
import math
import os
import re

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
import numpy as np
from common import QUICK, few, print_table, sized
from jax.experimental import topologies

import evojax_suite as ejs

DIM, RUNS, BUDGET = 10, 1_024, 50_000
RIVALS = {"evosax:CMA_ES": 10, "evosax:DifferentialEvolution": 100, "evosax:PSO": 40}  # and their populations
# NVIDIA's figures for the SXM boards with 80 GB.
Board = collections.namedtuple("Board", "major cores fpus ghz bandwidth l2_mib shared_kib")
GPUS = {
    "a100": Board(8, 108, 64, 1.41, 2.039e12, 40, 164),
    "h100": Board(9, 132, 128, 1.98, 3.352e12, 50, 228),
}
LAUNCHES = {"fusion", "custom-call", "sort", "copy", "copy-start", "scatter"}
COLLECTIVES = ("all-reduce", "all-gather", "all-to-all", "collective-permute", "reduce-scatter")


def mesh_of(gpu, count):
    if QUICK:
        return jax.sharding.Mesh(np.array(jax.devices()[:1]), ("runs",))
    board = GPUS[gpu]
    fields = {
        "core_count": board.cores,
        "fpus_per_core": board.fpus,
        "clock_rate_ghz": board.ghz,
        "memory_bandwidth": int(board.bandwidth),
        "device_memory_size": 80 * 2**30,
        "l2_cache_size": board.l2_mib * 2**20,
        "shared_memory_per_core": board.shared_kib * 2**10,
        "shared_memory_per_block_optin": (board.shared_kib - 1) * 2**10,
        "shared_memory_per_block": 48 * 2**10,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1_024,
        "threads_per_core_limit": 2_048,
        **{f"registers_per_{unit}_limit": 2**16 for unit in ("core", "block")},
        **{f"thread_dim_limit_{axis}": 64 if axis == "z" else 1_024 for axis in "xyz"},
        **{f"block_dim_limit_{axis}": 2**31 - 1 if axis == "x" else 2**16 - 1 for axis in "xyz"},
    }
    info = " ".join(f"{name}: {value}" for name, value in fields.items())
    target = (
        f'platform_name: "CUDA" device_description_str: "{gpu.upper()}" '
        f"gpu_device_info {{ cuda_compute_capability {{ major: {board.major} }} {info} }}"
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology=f"1x1x{count}")
    return jax.sharding.Mesh(np.array(topology.devices), ("runs",))


def sphere(x):
    return jnp.sum((x - 1.5) ** 2)


def ours(name, seed):
    space, keywords = ejs.Space.box(-5.0, 5.0, dim=DIM), {"budget": BUDGET, "runs": RUNS, "key": seed}
    if name in ejs.algorithms.names(multi=True):
        return ejs.minimize_pareto(lambda x: jnp.stack([sphere(x), sphere(-x)]), space, name, **keywords).fun
    if name in ejs.algorithms.names(diverse=True):
        cells = ejs.Grid(-5, 5, (32, 32))
        return ejs.minimize_diverse(lambda x: (sphere(x), x[:2]), space, name, cells=cells, **keywords).x
    return ejs.minimize(sphere, space, name, **keywords).fun


def evosax(name, seed):
    from evosax import algorithms

    rows, kind = RIVALS.get(name, 10), name.partition(":")[2]
    strategy, fun = getattr(algorithms, kind)(rows, jnp.zeros(DIM)), jax.vmap(sphere)
    params = strategy.default_params

    def generation(state, keys):
        x, state = strategy.ask(keys[0], state, params)
        return strategy.tell(keys[1], x, fun(x), state, params)[0], None

    def run(key):
        x = jax.random.uniform(key, (rows, DIM), minval=-5, maxval=5)
        state = strategy.init(
            key, *((x, fun(x)) if kind in algorithms.population_based_algorithms else x[:1]), params
        )
        return jax.lax.scan(generation, state, jax.random.split(key, (BUDGET // rows, 2)))[0].best_fitness

    return jax.vmap(run)(jax.random.split(jax.random.key(seed), RUNS))


def network(name, seed):
    import large_networks

    weights, loss = large_networks.task(large_networks.WIDTHS, 1, seed)
    if name == "network:evosax":
        return large_networks.evosax(weights, loss, 400)()
    return jax.tree.leaves(large_networks.ours(weights, loss, 400, name=name.partition(":")[2])().x)[0]


Instruction = collections.namedtuple("Instruction", "kind size names line")


def size_of(shape):
    """In bytes. A `pred` takes one."""
    arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape)
    return sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", axes))) for bits, axes in arrays)


def parsed(text):
    """Each computation of a program, as its instructions by name."""
    computations = {}
    for line in text.splitlines():
        if header := re.match(r"(?:ENTRY )?%(\S+) \(.*\{$", line):
            own = computations[header[1]] = {}
        elif found := re.match(r"\s+(?:ROOT )?%(\S+) = (.*?[\])}]) ([a-z-]+)\((.*)", line):
            own[found[1]] = Instruction(
                found[3], size_of(found[2]), re.findall(r"%([\w.-]+)", found[4]), line
            )
    return computations


def asks_the_host(instruction):
    """XLA copies a branch's index or a loop's condition to the host, unless it knows the loop's length."""
    is_open = instruction.kind == "while" and "known_trip_count" not in instruction.line
    return is_open or instruction.kind == "conditional"


def cost(computations, name):
    """Of one pass through a computation. A branch or an inner loop counts once."""
    total, own = collections.Counter(), computations[name]
    for instruction in own.values():
        total["trips"] += asks_the_host(instruction)
        total["collectives"] += instruction.kind.startswith(COLLECTIVES)
        if instruction.kind in LAUNCHES:
            total["kernels"] += 1
            total["bytes"] += instruction.size + sum(own[n].size for n in {*instruction.names} & own.keys())
        elif instruction.kind in ("while", "conditional", "call"):
            for callee in {*instruction.names} & computations.keys():
                inside = cost(computations, callee)
                if instruction.kind != "call":
                    inside["inner"] += inside.pop("kernels", 0)
                total += inside
    return total


def generation(text):
    """The cost of a turn of the loop whose own body has the most kernels."""
    computations = parsed(text)
    loops = [one for own in computations.values() for one in own.values() if one.kind == "while"]
    costs = [cost(computations, re.search(r"body=%([\w.-]+)", loop.line)[1]) for loop in loops]
    total, loop = max(zip(costs, loops, strict=True), key=lambda pair: pair[0]["kernels"])
    return total + collections.Counter(trips=int(asks_the_host(loop)))


def row(name, mesh):
    search = functools.partial({"evosax": evosax, "network": network}.get(name.partition(":")[0], ours), name)
    spread = jax.shard_map(
        lambda seeds: search(seeds[0]),
        mesh=mesh,
        in_specs=jax.P("runs"),
        out_specs=jax.P("runs"),
        check_vma=False,
    )
    seeds = jax.ShapeDtypeStruct((mesh.size,), np.int32, sharding=jax.NamedSharding(mesh, jax.P("runs")))
    program = jax.jit(spread).lower(seeds).compile()
    total, memory = generation(program.as_text()), program.memory_analysis().temp_size_in_bytes
    jax.clear_caches()
    counts = (total[what] for what in ("kernels", "inner", "trips", "collectives"))
    return f"`{name}`", *counts, total["bytes"] / 1e6, memory / 1e6


def main():
    everywhere = [":".join(parts) for parts in itertools.product(GPUS, ("float32", "float64"), "14")]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--on", nargs="+", default=everywhere, metavar="GPU:WIDTH:DEVICES")
    given, registered = parser.parse_args(), ejs.algorithms.names() + ejs.algorithms.names(multi=True)
    registered += ejs.algorithms.names(diverse=True)
    names = given.names or sized([*RIVALS, *registered], ["evosax:PSO", "de"])
    for gpu, width, count in (setting.split(":") for setting in few(given.on)):
        print(f"\n{count} x {sized(gpu.upper(), 'CPU')}, {width}, JAX {jax.__version__}")
        with jax.enable_x64(width == "float64"):
            print_table(
                ["", "kernels", "inner", "round trips", "collectives", "MB moved", "MB of memory"],
                map(functools.partial(row, mesh=mesh_of(gpu, count)), names),
            )


if __name__ == "__main__":
    main()
