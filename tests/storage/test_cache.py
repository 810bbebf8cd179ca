"""Compiled programs on disk: they save time, and whatever happens to them changes no result."""

import json
import os
import shutil
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import chex
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite import version
from evojax_suite.engine import cache
from evojax_suite.engine.digest import digest

SCRIPT = """
import json, sys
import jax, jax.numpy as jnp
import evojax_suite as ejs

lowered = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="": lowered.append(1) if "mlir" in event and "evojax" in fun_name else None)
power = int(sys.argv[1])
result = ejs.minimize(lambda x: jnp.sum((x - 1) ** power), ejs.Space.box(-5, 5, dim=2), "de", budget=500)
heavy = sorted({"chex", "optax", "scipy", "rich", "click", "moocore"} & set(sys.modules))
print(json.dumps({"x": result.x.tolist(), "lowered": len(lowered), "heavy": heavy}))
"""


def in_a_process(folder, power=2, **environment):
    environment = os.environ | {"EVOJAX_SUITE_CACHE": str(folder)} | environment
    command = [sys.executable, "-c", SCRIPT, str(power)]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def test_a_later_process_compiles_only_its_own_function_and_gets_the_same_bits(tmp_path):
    with ThreadPoolExecutor(2) as pool:  # both write the same entries
        cold, twin = pool.map(in_a_process, [tmp_path] * 2)
    assert cold["x"] == twin["x"] and cold["lowered"] + twin["lowered"] >= 4 and not cold["heavy"]
    assert in_a_process(tmp_path) == cold | {"lowered": 0}
    assert in_a_process(tmp_path, power=4)["lowered"] == 1
    assert stat.S_IMODE((tmp_path / "programs").stat().st_mode) == 0o700


def test_a_program_from_jaxs_own_cache_is_not_stored_broken(tmp_path):
    jaxs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first = in_a_process(tmp_path, **jaxs)
    shutil.rmtree(tmp_path / "programs")
    assert in_a_process(tmp_path, **jaxs)["x"] == in_a_process(tmp_path, **jaxs)["x"] == first["x"]


def solve():
    """As in a new process."""
    cache._memory.clear()
    return ejs.minimize(lambda x: jnp.sum(x**2), ejs.Space.box(-5, 5, dim=2), "random-search", budget=300)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("EVOJAX_SUITE_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "_memory", type(cache._memory)())
    return tmp_path / "programs"


def test_damaged_and_misplaced_entries_cost_only_time(folder):
    expected = solve()
    paths = sorted(folder.iterdir())
    contents = [path.read_bytes() for path in paths]
    flipped = contents[2][:-99] + bytes([contents[2][-99] ^ 1]) + contents[2][-98:]
    damaged = [b"", contents[1][:500], flipped, contents[4], contents[3]]
    for path, content in zip(paths, damaged, strict=True):
        path.write_bytes(content)
    chex.assert_trees_all_equal(solve(), expected)
    assert all(path.read_bytes() != content for path, content in zip(paths, damaged, strict=True))


def test_a_home_that_cannot_be_written_costs_only_time(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.delenv("EVOJAX_SUITE_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.setattr(cache, "_memory", type(cache._memory)())
    assert solve().evaluations == 300


def test_it_can_be_moved_or_turned_off(folder, monkeypatch, tmp_path):
    assert cache.entry(digest(1)).parent == folder
    monkeypatch.delenv("EVOJAX_SUITE_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.entry(digest(1)).parent == tmp_path / "evojax_suite" / "programs"
    monkeypatch.setenv("EVOJAX_SUITE_CACHE", "off")
    assert cache.entry(digest(1)) is None


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_is_not_used(folder, monkeypatch):
    assert cache.entry(digest(1))
    folder.chmod(0o777)
    assert cache.entry(digest(1)) is None
    folder.chmod(0o700)
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    assert cache.entry(digest(1)) is None


def test_the_entries_used_longest_ago_go_first(folder, monkeypatch):
    monkeypatch.setenv("EVOJAX_SUITE_CACHE_MB", "0.35")
    paths = [cache.entry(digest(number)) for number in range(4)]
    for number, path in enumerate(paths):
        if number == 3:
            assert cache.load(paths[0]) is not None
        cache.store(path, lambda: bytes(2**20 // 10))
        os.utime(path, (number + 1, number + 1))
    assert [path.exists() for path in paths] == [True, False, True, True]
    monkeypatch.setenv("EVOJAX_SUITE_CACHE_MB", "much")
    with pytest.raises(ValueError, match="EVOJAX_SUITE_CACHE_MB must be a number"):
        cache.store(paths[0], bytes)


def test_entries_are_keyed_by_the_code_the_compiler_and_the_processor(folder, monkeypatch, tmp_path):
    (source := tmp_path / "source.py").write_text("one")
    changes = [
        lambda: None,
        lambda: monkeypatch.setattr(cache, "_sources", lambda: [source]),
        lambda: source.write_text("two"),
        lambda: monkeypatch.setattr(cache.jaxlib, "__version__", "0"),
        lambda: monkeypatch.setattr(cache, "_processor", lambda: ["another"]),
        lambda: monkeypatch.setenv("XLA_FLAGS", "--another"),
    ]
    monkeypatch.setattr(cache, "_environment", cache._environment.__wrapped__)
    assert len({(change(), cache.entry(digest(1)))[1] for change in changes}) == len(changes)


def test_code_that_was_edited_after_the_import_stores_nothing(folder, monkeypatch):
    path = cache.entry(digest(1))
    monkeypatch.setattr(version, "IMPORTED_AT", Path(cache.__file__).stat().st_mtime - 1)
    cache.store(path, lambda: np.zeros(1))
    assert not path.exists()
