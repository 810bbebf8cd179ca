"""Memory as XLA reports it, counters at the end of their range, and LAPACK's threads."""

import os
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import evojax_suite as ejs
from evojax_suite.core import memory, record
from evojax_suite.engine import lapack
from evojax_suite.kernels import random

DE, LINE, MOST = ejs.algorithms.DE(population=20), ejs.Space.box(-5.0, 5.0, dim=1), 2**31 - 1


def kmeans(centres, data):
    return jnp.min(jnp.sum((data[:, None] - centres[None]) ** 2, -1), 1).mean()


def train(rates, data):
    """Differentiating keeps every layer's activations alive at once."""

    def loss(weights):
        h = data
        for w in weights:
            h = jnp.tanh(h @ w)
        return (h**2).mean()

    weights = [jnp.eye(32) * rates[0]] * 12
    return loss([w - rates[1] * g for w, g in zip(weights, jax.grad(loss)(weights), strict=True)])


def allocated(fun, rows, data):
    """By plain JAX, for one generation."""
    program = jax.jit(jax.vmap(fun, (0, None))).lower(rows, data).compile()
    return program.memory_analysis().temp_size_in_bytes


def test_an_array_that_xla_fuses_away_needs_no_memory(monkeypatch):
    data, space = jnp.ones((2_000, 32)), ejs.Space.box(-jnp.ones((16, 32)), 1.0)
    unfused = 4 * 20 * data.size * 16
    if allocated(kmeans, jnp.ones((20, 16, 32)), data) > unfused / 8:
        pytest.skip("this code generator does not fuse the differences away")
    monkeypatch.setattr(memory, "capacity", lambda device=None: unfused // 2)
    assert ejs.minimize(kmeans, space, DE, budget=20, args=(data,)).evaluations == 20
    assert jax.jit(lambda: ejs.minimize(kmeans, space, DE, budget=20, args=(data,)))().evaluations == 20


def test_arrays_that_live_together_are_all_counted(either_loop, monkeypatch):
    data, space, begun, sizes = jnp.ones((256, 32)), ejs.Space.box(0.0, 1.0, dim=2), [], []
    one_run = allocated(train, jnp.ones((20, 2)), data)
    assert one_run > 6 * 20 * data.nbytes  # far more than its largest array

    def solve(**keywords):
        return ejs.minimize(train, space, DE, budget=20, args=(data,), runs=4, **keywords)

    monkeypatch.setattr(memory, "capacity", lambda device=None: 5 * one_run)
    whole = solve(callback=lambda so_far: begun.append(len(so_far.fun)))
    assert begun == [2, 4]
    with monkeypatch.context() as patch:
        patch.setattr(jax.lax, "map", lambda f, waves: sizes.append(waves.shape) or jax.vmap(f)(waves))
        jax.eval_shape(solve)
    assert sizes == [(2, 2)]
    monkeypatch.setattr(memory, "capacity", lambda device=None: one_run // 2)
    for in_pieces in (solve(), jax.jit(solve)()):
        np.testing.assert_allclose(in_pieces.fun, whole.fun, rtol=1e-4, atol=1e-12)
    monkeypatch.setattr(memory, "capacity", lambda device=None: one_run // 40)
    with pytest.raises(ValueError, match="one run needs about"):
        solve()


def test_the_memory_is_that_of_the_device_in_use():
    class Device:
        def memory_stats(self):
            return {"bytes_limit": 2**30}

    with pytest.raises(ValueError, match=r"2\.0 GB of memory, but the device has 1\.0 GB"):
        memory.require(2**31, device=Device())


@given(st.integers(1, MOST), st.sampled_from([1, 7, 50_000, 10**6]))
@example(99_999, 50_000)
@example(MOST - MOST % 10**6 - 1, 10**6)
def test_snapshots_are_placed_exactly_for_any_traced_budget(budget, points):
    exact = -(-budget * np.arange(1, points + 1, dtype=np.int64) // points)
    np.testing.assert_array_equal(jax.jit(record._evenly, static_argnums=1)(budget, points), exact)
    np.testing.assert_array_equal(record._evenly(np.int32(budget), points), exact)


@pytest.mark.parametrize("vast", [3 * 10**9, np.uint32(3 * 10**9), 1e12])
def test_a_traced_count_beyond_32_bits_stops_at_the_largest(vast, x64):
    def counts(count):
        result = ejs.minimize(lambda x: x[0] ** 2, LINE, "random-search", budget=count, target=1.0)
        return result.status, DE.init(0, LINE, count).run.budget, ejs.Changes(every=count).every

    assert [int(number) for number in jax.jit(counts)(vast)] == [ejs.Status.TARGET, MOST, MOST]


def test_what_can_be_checked_is_refused_instead():
    with pytest.raises(ValueError, match="budget must be a whole number from 1 to 2147483647"):
        ejs.minimize(jnp.sum, LINE, budget=3 * 10**9)
    with pytest.raises(ValueError, match="integers beyond int32"):
        ejs.minimize(lambda x, count: x[0], LINE, budget=10, args=(np.array([3 * 10**9]),))
    with pytest.raises(ValueError, match="random numbers at once"):
        jax.eval_shape(lambda key: random.normal(key, (5_000, 10**6)), random.as_key(0))


LAPACK = """
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp
import evojax_suite as ejs

def two_solves(x):
    diagonal = jnp.diag(jnp.arange(1.0, 41.0))
    return sum(jnp.linalg.solve(k * jnp.outer(x, x) + diagonal, x).sum() for k in (1, 2))

def many_calls(x):
    matrices = [jnp.eye(n) * (3 + x[0] ** 2) + jnp.outer(*[jnp.sin(x[1] * jnp.arange(n))] * 2)
                for n in range(40, 54)]
    return sum(jnp.linalg.eigvalsh(a)[0] if len(a) % 2 else jnp.linalg.solve(a, a[0])[0] for a in matrices)

def solve(**keywords):
    return ejs.minimize(two_solves, ejs.Space.box(-1.0, 1.0, dim=40), "de", budget=2_000, **keywords)

results = [solve(runs=4, devices=4), solve(devices=4), jax.jit(solve)()]
with ThreadPoolExecutor(2) as pool:
    results += pool.map(lambda key: solve(key=key), range(4))
for result in map(ejs.Result.best, results):
    assert abs(result.fun - two_solves(result.x)) < 1e-3 and result.evaluations == 2_000
assert ejs.minimize(many_calls, ejs.Space.box(-1.0, 1.0, dim=2), "de", budget=300, runs=4).fun.max() < 29
"""


@pytest.mark.parametrize(
    ("fun", "overlaps"),
    [
        (lambda a: a.sum(), False),
        (lambda a: jnp.linalg.solve(a, a[0]), False),
        (lambda a: jnp.linalg.eigvalsh(jnp.linalg.cholesky(a)), False),
        (lambda a: jnp.linalg.cholesky(a) + jnp.linalg.cholesky(2 * a), True),
        (lambda a: jnp.linalg.cholesky(jax.jit(lambda a: (jnp.linalg.cholesky(a), 2 * a))(a)[1]), True),
        (lambda a: jax.lax.fori_loop(0, 2, lambda _, a: jnp.linalg.inv(a) + jnp.linalg.inv(a.T), a), True),
    ],
)
def test_only_lapack_calls_that_can_start_together_lose_their_batching(fun, overlaps):
    assert lapack._overlaps(jax.make_jaxpr(fun)(jnp.eye(3)).jaxpr) == overlaps


def test_an_objective_that_calls_lapack_never_deadlocks():
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": "4",
        "JAX_PLATFORMS": "cpu",
        "OPENBLAS_NUM_THREADS": "1",
    }
    subprocess.run([sys.executable, "-c", LAPACK], env=environment, check=True, timeout=300)


@pytest.mark.parametrize("statistics", [None, {"bytes_limit": 0}, {"bytes_limit": -1}])
def test_a_device_without_a_limit_has_the_machine_s_memory_on_windows_too(statistics, monkeypatch):
    device = types.SimpleNamespace(memory_stats=lambda: statistics)
    total = psutil.virtual_memory().total
    monkeypatch.delattr(os, "sysconf")
    assert 2**28 < memory.capacity(device) <= total


def test_a_host_function_s_search_stays_off_an_accelerator(monkeypatch):
    """The stand-in can hold no array."""
    monkeypatch.setattr(memory, "default_device", lambda: types.SimpleNamespace(platform="gpu"))
    monkeypatch.setattr(
        jax, "local_devices", lambda backend=None: jax.devices() if backend else [memory.default_device()]
    )
    monkeypatch.setattr(
        memory,
        "capacity",
        lambda device=None: {"cpu": 2**30}[(device or jax.config.jax_default_device).platform],
    )
    defaults = set()

    def fun(x):
        defaults.add(jax.config.jax_default_device)
        return abs(x[0] - 1)

    assert ejs.minimize(ejs.host(fun), ejs.Space.box(-5.0, 5.0, dim=1), DE, budget=400).fun < 0.01
    assert defaults == {None}  # the function keeps the accelerator
