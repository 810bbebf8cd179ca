import collections
import dataclasses

import chex
import jax
import numpy as np
import pytest

from evojax_suite import ParetoResult, Result, Status
from evojax_suite.storage import files

Layer = collections.namedtuple("Layer", "w b")


def made(fun, violation=0.0, maximize=False, **fields):
    runs = len(fun)
    return Result(
        x=fields.pop("x", {"w": np.arange(2.0 * runs).reshape(runs, 2), "fun": np.arange(runs) / 2}),
        fun=np.array(fun, float),
        violation=np.broadcast_to(np.array(violation, float), runs),
        evaluations=np.arange(runs) + 10,
        status=np.full(runs, Status.BUDGET),
        maximize=np.full(runs, maximize),
        **fields,
    )


@pytest.mark.parametrize("best", [Result.best, jax.jit(Result.best)], ids=["plain", "traced"])
@pytest.mark.parametrize(
    ("result", "winner"),
    [
        (made([np.nan, 3, 2]), 2),
        (made([np.nan, 3, 2], maximize=True), 1),
        (made([0, 1, 5], violation=[1, 2, 0]), 2),
        (made([0, 1, 5], violation=[3, 2, 4]), 1),
        (made([np.nan, np.inf, 5], violation=[0, 0, 9]), 2),
        (made([np.nan, np.inf, np.nan]), 1),
    ],
)
def test_best_follows_the_one_ordering(best, result, winner):
    chosen = best(result)
    assert chosen.evaluations == 10 + winner and chosen.x["w"].tolist() == [2 * winner, 2 * winner + 1]


def test_best_tells_float64_values_apart_in_32_bit_mode():
    assert made([1 + 1e-12, 1.0]).best().evaluations == 11


def test_rows_make_a_tidy_frame():
    frame = pytest.importorskip("pandas").DataFrame(made([4, 5]).rows())
    assert frame.iloc[1].to_dict() == {
        "run": 1, "fun": 5, "violation": 0, "evaluations": 11, "status": "BUDGET",
        "x.fun": 0.5, "w[0]": 2, "w[1]": 3,
    }  # fmt: skip
    assert made([4, 5]).run(1).rows() == [frame.iloc[1].to_dict() | {"run": 0}]


def test_a_fronts_rows_are_its_real_points(tmp_path):
    front = ParetoResult(
        x=np.arange(4.0).reshape(2, 2, 1),
        fun=np.arange(8.0).reshape(2, 2, 2),
        violation=np.zeros((2, 2)),
        evaluations=np.array([9, 9]),
        status=np.array([1, 1]),
        maximize=np.zeros((2, 2), bool),
        valid=np.array([[True, False], [True, True]]),
    )
    assert [(row["run"], row["fun[1]"], row["x[0]"]) for row in front.rows()] == [
        (0, 1, 0),
        (1, 5, 2),
        (1, 7, 3),
    ]
    front.save(tmp_path / "front")
    assert ParetoResult.load(tmp_path / "front").rows() == front.rows()
    with pytest.raises(ValueError, match=r"ParetoResult\.load"):
        Result.load(tmp_path / "front")


def test_a_missing_run_is_an_error_not_the_last_one():
    with pytest.raises(IndexError, match="no run 2"):
        jax.device_put(made([1, 2])).run(np.int64(2))


def test_save_and_load_keep_everything_in_plain_arrays(tmp_path):
    x = {"layers": [(np.ones((2, 3)), np.zeros(2))], "ids": {3: np.ones(2)}, "none": None}
    result = made([np.nan, 1 + 1e-12], x=x, history={"fun": np.ones((2, 5), np.float32)})
    result.save(tmp_path / "new" / "result.npz")
    chex.assert_trees_all_equal(Result.load(tmp_path / "new" / "result.npz"), result, strict=True)
    with np.load(tmp_path / "new" / "result.npz", allow_pickle=False) as archive:
        assert all(archive[name].dtype.kind in "biuf" for name in archive)


def test_other_classes_come_back_as_dicts_or_like_a_given_point(tmp_path):
    result = dataclasses.replace(made([1, 2]), x=Layer(w=np.ones((2, 3)), b=np.zeros(2)))
    result.save(tmp_path / "r")
    assert Result.load(tmp_path / "r").x["w"].shape == (2, 3)
    chex.assert_trees_all_equal(Result.load(tmp_path / "r", like=Layer(0, 0)).x, result.x)
    with pytest.raises(ValueError, match="like has 1 arrays"):
        Result.load(tmp_path / "r", like=0)


def test_damage_anywhere_is_refused_by_name_or_harmless(tmp_path):
    path, result = tmp_path / "hurt.npz", made([1, 2])
    result.save(path)
    whole = path.read_bytes()
    for place in range(0, len(whole), 11):
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]):
            path.write_bytes(damaged)
            try:
                assert Result.load(path).rows() == result.rows()
            except ValueError as error:
                assert "hurt.npz is truncated, damaged" in str(error)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(OSError, match="full"), files.atomic(tmp_path / "file") as file:
        file.write(b"new")
        raise OSError("disk full")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_printing_names_the_statuses_and_only_lists_the_history():
    result = Result(
        x=np.zeros((2, 500)),
        fun=np.array([1.5, 2.5]),
        violation=np.zeros(2),
        evaluations=np.array([7, 9]),
        status=np.array([Status.TARGET, Status.BUDGET]),
        maximize=np.zeros(2, bool),
        history={"fun": np.ones((2, 100))},
    )
    text = repr(result)
    assert "fun=[1.5 2.5]" in text and "BUDGET or TARGET" in text and "history=['fun']" in text
    assert len(text) < 300
    assert "status=1.5" in repr(jax.tree.map(np.mean, result))


def test_distinct_keeps_the_best_run_of_each_niche():
    x = {"at": np.array([0, 0.4, 0.8, 5, 0.1, 7, 9.0]), "kind": np.array([0, 0, 0, 0, 1, 0, 0])}
    fun, violation = np.array([9, 8, 7, 10, 1, np.nan, 99]), np.array([0, 0, 0, 0, 0, 0, 1.0])
    fields = {"evaluations": np.arange(7), "status": np.ones(7, int), "labels": '{"kind": ["a", "b"]}'}
    result = Result(x=x, fun=fun, violation=violation, maximize=np.ones(7, bool), **fields)
    assert result.distinct(0.5).evaluations.tolist() == [3, 0, 2, 4]
    assert result.distinct(np.inf).fun.tolist() == [10, 1] and result.run(1).distinct(0).fun.tolist() == [8]
    with pytest.raises(ValueError, match="no runs"):
        result.run(slice(5, 7)).distinct(1).best()
    with pytest.raises(ValueError, match="radius must be"):
        result.distinct(-1)
