import os
import threading
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np

from evojax_suite.storage import files


def test_two_writers_of_one_path_both_succeed_and_leave_one_whole_file(tmp_path):
    together = threading.Barrier(2, timeout=60)

    def write(letter):
        with files.atomic(tmp_path / "file") as file:
            file.write(letter * 10**5)
            together.wait()

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, [b"a", b"b"]))
    assert (tmp_path / "file").read_bytes() in (b"a" * 10**5, b"b" * 10**5)
    assert os.listdir(tmp_path) == ["file"]


def test_what_a_killed_writer_left_is_cleared_away_but_not_what_a_live_one_has(tmp_path):
    old, new = (tmp_path / f".file.{name}.ejs-partial" for name in ("old", "new"))
    old.touch(), new.touch(), os.utime(old, (0, 0))
    files.write(tmp_path / ("long" * 60), "result", {}, {})
    assert new.exists() and not old.exists()


def test_types_that_numpy_lacks_come_back(tmp_path):
    arrays = {str(kind): np.array([1.5, -2], kind) for kind in (jnp.bfloat16, jnp.float8_e5m2, np.float16)}
    files.write(tmp_path / "file", "result", {}, arrays)
    for name, array in files.read(tmp_path / "file", "result")[1].items():
        np.testing.assert_array_equal(array, arrays[name], strict=True)
