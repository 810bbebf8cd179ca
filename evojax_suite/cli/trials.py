"""A campaign's trials as the rows of a sheet, and such rows as answers."""

import re
from typing import Any

import numpy as np

from evojax_suite.campaign.desk import Desk, Entry, Refusal
from evojax_suite.campaign.terms import steps_of
from evojax_suite.cli import sheets
from evojax_suite.core import points
from evojax_suite.core.answer import KINDS
from evojax_suite.core.result import column_names
from evojax_suite.core.space import switched_on
from evojax_suite.core.trials import DONE, FREE
from evojax_suite.study.output.spreadsheet import rows_as_csv

_FAILED = ("failed", "fail", "error")
_MOST_NUMBERED = 1_000


class Form:
    """The columns of one campaign. Use it within `Desk.synced`."""

    def __init__(self, desk: Desk) -> None:
        self.desk, self.variables = desk, desk.terms["variables"]
        self.names = column_names(
            [each["name"] for each in self.variables], ("id", "state", "error", "seconds", *KINDS)
        )
        several = desk.task.objectives > 1
        self.values = [f"fun[{m}]" for m in range(desk.task.objectives)] if several else ["fun"]
        self.kinds = [kind for kind in KINDS if desk.terms[kind] == "told"]

    def limits(self, kind: str, otherwise: int = 1) -> list[str]:
        """The columns of a kind of constraint; so many, if no answer has shown their number."""
        return [f"{kind}[{i}]" for i in range(self.desk.counts.get(kind, otherwise))]

    def shown(self, x: np.ndarray) -> list[Any]:
        """A point's cells. A real has the fewest digits that give it back, and one that is off has none."""
        space, cells = self.desk.task.space, []
        for each, value, is_on in zip(self.variables, x.tolist(), switched_on(space, x, np), strict=True):
            if steps := steps_of(each):
                value = float(steps.values(np.array(value), float))
            else:
                value = float(str(space.dtype.type(value))) if each["kind"] == "real" else value
            number = value if each["kind"] == "real" else int(value)
            cells.append("" if not is_on else _text(each["options"][number]) if "options" in each else number)
        return cells

    def sheet(self, places: list[int], is_full: bool) -> bytes:
        """These trials, with empty cells for the answers to come. A full one says more of each."""
        table, rows = self.desk.ledger.table, []
        kinds = [*self.desk.task.limits] if is_full else self.kinds
        answers = [*self.values, *(name for kind in kinds for name in self.limits(kind))]
        for place in places:
            parts = [getattr(table.answer, name)[place] for name in ("value", *kinds)]
            is_over, error = table.state[place] >= DONE, table.error[place]
            cells = [repr(float(each)) for part in parts for each in np.ravel(part)] if is_over else []
            cells = (["failed"] * len(self.values) if error else cells) + [""] * len(answers)
            state = "failed" if error else "told" if is_over else "pending"
            if table.state[place] == FREE:
                state = "ruled out" if np.isnan(parts[0]).all() and self.desk.task.keeps_feasible else "known"
            seconds = round(float(table.seconds[place]), 3) if is_over and table.seconds[place] >= 0 else ""
            more = [state, seconds, error or ""] if is_full else []
            rows.append([place + 1, *self.shown(table.x[place]), *cells[: len(answers)], *more])
        return rows_as_csv([["id", *self.names, *answers, *["state", "seconds", "error"] * is_full], *rows])

    def entries(self, data: bytes, mark: str | None, skips_told: bool) -> tuple[list[Entry], int]:
        """What a sheet tells, and how many of its rows have no answer yet."""
        numbered = [f"{lead}[{i}]" for lead in ("fun", *KINDS) for i in range(_MOST_NUMBERED)]
        numeric = [
            name for name, each in zip(self.names, self.variables, strict=True) if "options" not in each
        ]
        known, answers = ["id", *self.names, "error"], ["fun", *numbered]
        sheet = sheets.read(data, [*known, *answers], self.values[0], {*numeric, *answers}, mark)
        parts = {"value": self.values}
        for kind in self.kinds:
            parts[kind] = self.limits(
                kind, max(sum(name.startswith(f"{kind}[") for name in sheet.columns), 1)
            )
        wanted = [name for names in parts.values() for name in names]
        if missing := [name for name in wanted if name not in sheet.columns]:
            raise ValueError(f"it has no column {missing[0]}")
        for name in (name for name in sheet.columns if name not in known + wanted):
            if self.desk.terms.get(name.partition("[")[0]) != "function" and any(
                row[name] for _, row in sheet.rows
            ):
                raise ValueError(f"it has the column {name}, but the campaign takes only {', '.join(wanted)}")
        entries, unanswered = [], 0
        for line, row in sheet.rows:
            try:
                if (answer := _answer(sheet, row, parts)) is None:
                    unanswered += not re.search(r"[^\d.,]", row.get("id", ""))  # or it is only a remark
                elif not self._is_told(entry := self._entry(sheet, row, answer), skips_told):
                    entries.append(entry)
            except ValueError as error:
                raise Refusal(f"line {line}: {error}") from None
        return entries, unanswered

    def has_news(self, data: bytes) -> bool:
        """Whether a file may hold anything that the campaign does not."""
        try:
            return bool(data.strip() and self.entries(data, None, skips_told=True)[0])
        except ValueError:
            return True

    def _entry(self, sheet: sheets.Sheet, row: dict[str, str], parts: dict[str, Any]) -> Entry:
        error = None if parts else row.get("error") or "failed"
        if not row.get("id"):
            return Entry(None, parts, self._own_point(sheet, row), error)
        if not re.fullmatch(r"\d+([.,]0{1,2})?", row["id"], re.ASCII):
            raise ValueError(f"the id {row['id']!r} is no whole number")
        id = int(re.split(r"\D", row["id"])[0])
        if not 0 < id <= self.desk.ledger.count:
            raise ValueError(f"there is no trial {id}; leave the id empty for a point of your own")
        x = self.desk.ledger.table.x[id - 1]
        for name, each, value, shown in zip(self.names, self.variables, x, self.shown(x), strict=True):
            if row.get(name) and (shown == "" or not _agrees(sheet, row, name, each, value)):
                has = f"no {name}" if shown == "" else f"{name} {shown}, not {row[name]}"
                raise ValueError(f"trial {id} has {has}; for another point, leave the id empty")
        return Entry(id, parts, error=error)

    def _own_point(self, sheet: sheets.Sheet, row: dict[str, str]) -> np.ndarray:
        pairs, space = [*zip(self.names, self.variables, strict=True)], self.desk.task.space
        x = np.array(
            [_value(sheet, row, name, each) if row.get(name) else np.nan for name, each in pairs], float
        )
        is_on = switched_on(space, x, np)
        if missing := [name for name, on in zip(self.names, is_on, strict=True) if on and not row.get(name)]:
            raise ValueError(f"a row without an id is a point of your own, and needs its {missing[0]}")
        if spare := [name for name, on in zip(self.names, is_on, strict=True) if not on and row.get(name)]:
            raise ValueError(f"{spare[0]} belongs to an option that this row does not have; leave it empty")
        x = points.inside(x, space, self.names, [*map(steps_of, self.variables)])
        for place in self.desk.account.pending:  # the column may have been renamed, and the numbers rounded
            asked = self.desk.ledger.table.x[place]
            is_like = "id" not in row and all(
                _agrees(sheet, row, *pair, asked[i]) for i, pair in enumerate(pairs) if is_on[i]
            )
            if is_like or np.array_equal(asked, x):
                raise ValueError(
                    f"this is the point of trial {place + 1}; give that number in a column named id"
                )
        return x

    def _is_told(self, entry: Entry, may_be: bool) -> bool:
        """Whether the campaign has this very answer. Unless it `may_be` so, that is refused."""
        table, account = self.desk.ledger.table, self.desk.account
        places = (
            [entry.id - 1]
            if entry.x is None
            else np.flatnonzero((table.x[: self.desk.ledger.count] == entry.x).all(1))
        )
        for place in (place for place in places if place not in account.pending):
            told = [
                (getattr(table.answer, name)[place], part)
                for name, part in (entry.parts or {"value": np.nan}).items()
            ]
            if all(np.allclose(old, new, 1e-12, 0, equal_nan=True) for old, new in told):
                if not may_be:
                    raise ValueError(
                        f"trial {place + 1} has been told already; --skip-told passes over such rows"
                    )
                return True
        return False


def _answer(sheet: sheets.Sheet, row: dict[str, str], parts: dict[str, list[str]]) -> dict[str, Any] | None:
    """Empty for a failure, and None if there is none yet."""
    names = [name for each in parts.values() for name in each]
    if any(row[name].lower() in _FAILED for name in parts["value"]):
        return {}
    if not any(row[name] for name in names):
        return None
    numbers = {name: _number(sheet, row, name)[0] for name in names if row[name]}
    if empty := [name for name in names if name not in numbers]:
        raise ValueError(f"{empty[0]} is empty; give all of a trial's values, or none, or the word failed")
    return {kind: np.array([numbers[name] for name in each]) for kind, each in parts.items()}


def _number(sheet: sheets.Sheet, row: dict[str, str], name: str) -> tuple[float, float]:
    try:
        return sheet.number(row[name])
    except ValueError as error:
        advice = ". For a trial without an answer, write failed" * name.startswith("fun")
        raise ValueError(f"in {name}, {error}{advice * ('plain' in str(error))}") from None


def _agrees(
    sheet: sheets.Sheet, row: dict[str, str], name: str, variable: dict[str, Any], value: float
) -> bool:
    """To the digits that the cell shows, since a spreadsheet saves what it displays."""
    if "options" in variable:
        return int(value) in _options(row[name], variable["options"])
    number, unit = _number(sheet, row, name)
    if steps := steps_of(variable):
        value = float(steps.values(np.array(value), float))
    return abs(number - value) <= 0.51 * unit + 2e-7 * abs(value)


def _value(sheet: sheets.Sheet, row: dict[str, str], name: str, variable: dict[str, Any]) -> float:
    if "options" not in variable:
        if variable["kind"] != "real" and sheets.may_be_thousands(row[name]):
            raise ValueError(f"in {name}, {row[name]} may be thousands; write it with digits alone")
        number, steps = _number(sheet, row, name)[0], steps_of(variable)
        return float(steps.places(number, 1e-10)) if steps else number
    if len(found := _options(row[name], variable["options"])) != 1:
        raise ValueError(
            f"{name} must be one of {', '.join(map(_text, variable['options']))}, got {row[name]!r}"
        )
    return found[0]


def _options(cell: str, options: list[Any]) -> list[int]:
    """Those with this text; or else those that a spreadsheet may have turned into it, as 007 into 7."""

    def loosely(text: str) -> Any:
        try:
            return float(text.replace(",", "."))
        except ValueError:
            return text.casefold()

    texts = [sheets.as_typed(_text(option)) for option in options]
    for is_same in (
        lambda text: text == cell,
        lambda text: f"'{text}" == cell,
        lambda text: loosely(text) == loosely(cell),
    ):
        if found := [index for index, text in enumerate(texts) if is_same(text)]:
            return found
    return []


def _text(option: Any) -> str:
    """A blank one is quoted, or its cell would be empty."""
    return repr(option) if isinstance(option, str) and not option.strip() else str(option)
