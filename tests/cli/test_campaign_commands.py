"""A campaign from the shell, with sheets as people and spreadsheets save them."""

import csv
import io
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evojax_suite as ejs
from evojax_suite.cli import sheets
from evojax_suite.cli.main import main

OPTIONS = ["007", "=1+1", "NA", "é, b"]
SPACE = ejs.Space.of({"heat": ejs.Real(20, 90), "salt": ejs.Choice(OPTIONS), "id": ejs.Integer(1, 5)})


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        assert main(line.split()) == code, (captured := capsys.readouterr())
        captured = capsys.readouterr()
        return captured.err if code else captured.out

    return run


@pytest.fixture
def lab(tmp_path):
    campaign = ejs.Campaign(SPACE, budget=20, path=tmp_path / "lab")
    campaign.ask(4)
    return campaign


def table(text):
    return [*csv.DictReader(io.StringIO(text))]


def told(campaign):
    return [row["fun"] for row in campaign.result().calls()]


def test_a_whole_campaign_and_python_sees_the_same(run, tmp_path):
    line = "ask lab -v heat=real:20:90 -v salt=choice:none,some --budget 24 --maximize --constraints 1 -n 4"
    while rows := table(run(line)):
        line = "ask lab -n 4"
        with open("sheet.csv", "w", newline="") as file:
            writer = csv.DictWriter(file, [*rows[0]])
            writer.writeheader()
            for row in rows:
                heat = float(row["heat"])
                writer.writerow(
                    row | {"fun": heat + 9 * (row["salt"] == "some"), "constraints[0]": heat - 60}
                )
        assert run("tell lab sheet.csv") == "4 told\n"
    space = ejs.Space.of({"heat": ejs.Real(20, 90), "salt": ejs.Choice(["none", "some"])})
    result = ejs.Campaign(space, budget=24, path="lab", maximize=True, constraints=True).result()
    assert 68 < result.fun <= 69 and result.violation == 0
    assert "BUDGET\n24 of 24 told" in run("status lab") and f"fun = {result.fun:.10g} at" in run("status lab")
    assert len(table(run("ask lab --budget 26 -n 5"))) == 2 and "2 pending: 25, 26" in run("status lab")


def test_text_stays_text_and_a_sheet_comes_back_whole(run, lab, tmp_path):
    run("ask lab -n 4 --csv out.csv")
    rows = table((tmp_path / "out.csv").read_text("utf-8-sig")) + table(run("status lab --csv -"))[:4]
    assert {row["salt"] for row in rows} == {"007", "'=1+1", "NA", "é, b"}
    for row, trial in zip(rows[:4], lab.pending[4:], strict=True):
        assert np.float32(row["heat"]) == np.float32(trial.x["heat"]) and int(row["x.id"]) == trial.x["id"]
    (tmp_path / "in.csv").write_bytes((tmp_path / "out.csv").read_bytes().replace(b",\r\n", b",1.5\r\n"))
    run("tell lab in.csv")
    assert told(lab) == [1.5] * 4 and "exists" in run("ask lab --csv in.csv", 1) and len(lab.pending) == 4


@pytest.mark.parametrize(
    "data",
    [
        b"id,fun\n1,0.5\n2,-1250.25\n3,\n",
        b"\xef\xbb\xbfsep=;\r\nMy runs;;\r\n\r\n FUN ;ID;notes\r\n0,5;1;ok\r\n;;\r\n-1250,25;2;\xc3\xa9\r\n",
        'id\tfun\r1.0\t"5E-1"\r2\t\N{MINUS SIGN}1250.25\r'.encode("utf-16"),
        b',id,fun,notes\n0,1,"0.5","two\nlines \xe9"\n1,2, -1.25025e3\n',
    ],
)
def test_sheets_as_they_are_saved(data, run, lab, tmp_path):
    (tmp_path / "in.csv").write_bytes(data)
    run("tell lab in.csv")
    assert told(lab) == [0.5, -1250.25] and [trial.id for trial in lab.pending] == [3, 4]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("id,fun\n2,1\n1,0,5", "line 3 has a cell beneath no heading"),
        ("id,fun\n2,1\n1,0,5,", "beneath no heading"),
        ("id;fun\n1;1.234", "fraction or thousands"),
        ('id,fun\n1,"1,234"', "decimal mark is '.'"),
        ("id;fun\n1;0,5\n2;1.234", "decimal mark is ','"),
        ("id,fun\n1,37%", "no plain number"),
        ("id,fun\n1,#N/A", "write failed"),
        ("id,fun\n1,1_0", "no plain number"),
        ("id,fun\n1,1\n1,2", "trial 1 has been told already"),
        ("id,fun\n1,1\n9,2", "line 3: there is no trial 9"),
        ("id,fun\n1.5,1", "no whole number"),
        ("id,fun,fun\n1,1,2", "fun twice"),
        ("id,value\n1,1", "header with the column fun"),
        ('id,fun\n1,"1\n2,2', "quotation mark"),
        ("id,heat,fun\n1,19.25,1", "not 19.25; for another point"),
        ("id,heat,fun\n,50,1", "needs its"),
        ("heat,x.id,salt,fun\n50,1,pepper,1", "salt must be one of"),
        ("heat,x.id,salt,fun\n95,1,NA,1", "heat must be a number from 20 to 90"),
        ("id,fun,constraints[0]\n1,1,5", "takes only fun"),
        ("heat,x.id,salt,fun\n50.5,1.000,NA,1", "may be thousands"),
        ("id,fun\n1,1e999999999999", "no plain number"),
        ("PK\3\4", "workbook"),
    ],
)
def test_what_could_be_misread_is_refused_whole(text, words, run, lab, tmp_path):
    (tmp_path / "in.csv").write_text(text)
    assert words in run("tell lab in.csv", 1) and not told(lab)


def test_failures_own_points_rounded_cells_and_a_sheet_that_is_told_again(run, lab, tmp_path):
    heat = lab.pending[0].x["heat"]
    rows = f"id;heat;x.id;salt;fun;error\n1;{heat:.0f};;;1.234;\n2;;;;Failed;spilt\n;50;2;7;-3;\n"
    (tmp_path / "in.csv").write_text(rows)
    assert run("tell lab in.csv --decimal .") == "3 told, 1 of them failed, 1 of them added\n"
    (tmp_path / "in.csv").write_text(rows + "3;;;;4.5;\n")
    assert "--skip-told" in run("tell lab in.csv", 1) and run("tell lab in.csv --skip-told") == "1 told\n"
    np.testing.assert_array_equal(told(lab), [1.234, np.nan, -3, 4.5])
    assert lab.result().rows()[0]["salt"] == "007" and lab.result().calls()[1]["error"] == "spilt"
    run("status lab --csv all.csv")
    shutil.copy("all.csv", "in.csv")
    assert run("tell lab in.csv --skip-told") == "0 told, 1 without a value yet\n"


def test_answers_are_not_overwritten_or_taken_for_new_points(run, tmp_path):
    sheet = run("ask lab -v v=choice:1.10,1.1,1e3 -v heat=real:20:90 --budget 20 -n 8")
    assert {row["v"] for row in table(sheet)} == {"1.10", "1.1", "1e3"}
    (tmp_path / "in.csv").write_text(sheet.replace("id,", "No,").replace(",\n", ",2\n"))
    assert "point of trial 1" in run("tell lab in.csv", 1) and "not been told" in run(
        "status lab --csv in.csv", 1
    )


def test_a_missing_or_another_campaign_is_named(run, lab, tmp_path):
    assert "no campaign at typo" in run("status typo", 1) and "give --budget" in run("ask typo", 1)
    assert not (tmp_path / "typo").exists()
    assert "heat's upper is 90, not 95" in run("ask lab -v heat=real:20:95 --budget 20", 1)


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=4), st.sampled_from([",.", ";,", "\t."]))
def test_every_digit_is_read_back(values, marks):
    text = "".join(f"1{marks[0]}{value!r}\n".replace(".", marks[1]) for value in [0.5, *values])
    sheet = sheets.read(f"id{marks[0]}fun\n{text}".encode(), ["id", "fun"], "fun", ["fun"], None)
    assert [sheet.number(row["fun"])[0] for _, row in sheet.rows[1:]] == values


def test_a_sheet_has_steps_orders_and_empty_cells_for_what_is_switched_off(run, tmp_path):
    kinds = (
        "flow=real:0:1:step=0.05 size=ordered:S,M route=permutation:3 m=choice:a,b m[b].k=integer:2:8:step=3"
    )
    for row in table(run(f"ask lab -v {kinds.replace(' ', ' -v ')} --budget 20 -n 6")):
        assert row["flow"] in {str(k / 20) for k in range(21)}
        assert row["m.k"] in ({""} if row["m.option"] == "a" else {"2", "5", "8"})
        assert sorted(row[f"route[{i}]"] for i in range(3)) == ["0", "1", "2"]

    def tell(cells, code=0):
        (tmp_path / "mine.csv").write_text(
            f"flow,size,route[0],route[1],route[2],m.option,m.k,fun\n{cells},1"
        )
        return run("tell lab mine.csv", code)

    assert "steps of 0.05" in tell("0.33,M,2,0,1,a,", 1) and "route must hold" in tell("0.3,M,2,2,1,a,", 1)
    assert "needs its m.k" in tell("0.3,M,2,0,1,b,", 1) and "leave it empty" in tell("0.3,M,2,0,1,a,5", 1)
    tell("0.35,M,2,0,1,b,5")
    options = [{"kind": "a"}, {"kind": "b", "k": ejs.Integer(2, 8, step=3)}]
    space = {"flow": ejs.Real(0, 1, step=0.05), "size": ejs.Choice(["S", "M"], ordered=True)}
    space = ejs.Space.of(space | {"route": ejs.Permutation(3), "m": ejs.Choice(options)})
    row = ejs.Campaign(space, budget=20, path="lab").result().rows()[0]
    assert (row["flow"], row["m"], row["route[0]"]) == (0.35, {"kind": "b", "k": 5}, 2)
