"""Several CPU devices, and two real processes on this machine, against one device."""

import os
import socket
import subprocess
import sys

import chex
import numpy as np
import pytest

from evojax_suite import Result

JOB = """
import sys, time
import jax, numpy as np

settings = dict(jax.config.values)
import evojax_suite as ejs

def bowl(x, centre, key):
    return ((x - centre) ** 2).sum() + 0.01 * jax.random.uniform(key)

def solve(name, runs=5, **keywords):
    centres = ejs.per_run(np.arange(runs, dtype=np.float32))
    ejs.minimize(bowl, ejs.Space.box(-5, 5, dim=3), ejs.algorithms.DE(population=10), budget=95, runs=runs,
                 args=(centres,), noisy=True, record=ejs.Record(("batch",), 3), **keywords).save(name)
"""
FOUR_DEVICES = """
solve("one", devices=1)
solve("four", devices=4, checkpoint="moved", callback=lambda so_far: so_far.evaluations >= 50)
solve("moved on", checkpoint="moved", devices=1)
solve("four", devices=4)

rows, shard_map = set(), jax.shard_map
jax.shard_map = lambda f, **how: shard_map(lambda x, *rest: rows.add(len(x[0])) or f(x, *rest), **how)
solve("rows", runs=1, devices=4)
assert 3 in rows, rows  # ten rows, padded to twelve

def layer(w, carry, data):
    return ((data @ w - carry) ** 2).mean(), data.mean()

def shared(devices):
    space, carry = ejs.Space.around(np.ones((4, 3), "f")), ejs.Carry(0.0, lambda c, aux, live: c + aux[0])
    data = np.random.default_rng(0).normal(size=(99, 2, 4))
    job = {"budget": 100, "has_aux": True, "carry": carry, "data": data, "devices": devices}
    return ejs.minimize(layer, space, ejs.algorithms.EGGROLL(population=20), **job).x

jax.shard_map = lambda f, **how: shard_map(lambda x, *rest: rows.add(len(x[0][0])) or f(x, *rest), **how)
assert np.allclose(shared(4), shared(1), atol=1e-5) and 5 in rows, rows
assert jax.device_count() == 4 and {name: jax.config.values[name] for name in settings} == settings
"""
TWO_PROCESSES = """
address, process, delay = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
jax.distributed.initialize(address, 2, process, coordinator_bind_address=address,
                           cluster_detection_method="deactivate")
assert jax.process_count() == 2
def cut(so_far):
    if stop := bool(so_far.evaluations[0] >= 50):
        time.sleep(delay * process)
    return stop

solve(f"cut {process}", checkpoint="shared", callback=cut)
solve(f"process {process}", checkpoint="shared")

mesh = jax.make_mesh((2,), ("hosts",))
with jax.set_mesh(mesh):
    spread, line = jax.NamedSharding(mesh, jax.P("hosts")), ejs.Space.box(-5, 5, dim=1)
    data = jax.make_array_from_process_local_data(spread, np.float32([process]))
    for budget in (1_000, 60_000):
        found = ejs.minimize(lambda x: ((x - data) ** 2).sum(), line, "de", budget=budget)
        assert abs(np.asarray(found.x) - 0.5) < 0.05
"""


def launch(folder, script, *arguments, devices):
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    environment |= {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # compiling is nearly all of the time
    return subprocess.Popen([sys.executable, "-c", JOB + script, *arguments], cwd=folder, env=environment)


def finish(*processes):
    try:
        assert [process.wait(timeout=300) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The script also checks that the library changed none of JAX's settings."""
    folder = tmp_path_factory.mktemp("devices")
    finish(launch(folder, FOUR_DEVICES, devices=4))
    return folder


def assert_like_one_device(folder, name, runs=5):
    expected = Result.load(folder / "one").run(slice(runs))
    chex.assert_trees_all_close(Result.load(folder / name), expected, rtol=1e-4, atol=1e-5)


def test_four_devices_share_five_runs(folder):
    assert_like_one_device(folder, "four")


def test_a_checkpoint_moves_from_four_devices_to_one(folder):
    assert_like_one_device(folder, "moved on")


def test_four_devices_share_one_runs_rows(folder):
    assert_like_one_device(folder, "rows", runs=1)


def test_two_processes_share_the_runs_resume_and_both_get_all(folder, pytestconfig):
    """With --all, one of them is also later than the 30 s for which a first collective waits."""
    delay = "35" if pytestconfig.option.all else "0"
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    finish(*(launch(folder, TWO_PROCESSES, address, str(process), delay, devices=1) for process in range(2)))
    for process in range(2):
        assert np.all(Result.load(folder / f"cut {process}").evaluations == 50)
        assert (folder / f"shared.{process}").exists()
        assert_like_one_device(folder, f"process {process}")
