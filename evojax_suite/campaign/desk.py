"""A campaign with flat points, for Python and for the shell. A trial's id is its place in the ledger, from 1.

The file is the truth. Each transaction first reads what others have added, and one that fails forgets all.
"""

import contextlib
import numbers
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from evojax_suite.campaign import audit
from evojax_suite.campaign import terms as agreed
from evojax_suite.campaign.course import Course
from evojax_suite.core.answer import KINDS
from evojax_suite.core.optimizer import Optimizer
from evojax_suite.core.status import Status
from evojax_suite.core.trials import DONE, FREE, Trials
from evojax_suite.dispatch.dispatcher import Dispatcher
from evojax_suite.dispatch.ledger import Ledger
from evojax_suite.dispatch.spares import Spares
from evojax_suite.storage.campaigns import CampaignFile, Row, packed, unpacked

_VECTORS = ("value", *KINDS)


class Entry(NamedTuple):
    """An answer: to the trial with this id, or at a point that nobody asked for."""

    id: Any
    parts: dict[str, Any]
    """By `Answer`'s names; empty for a failure."""
    x: np.ndarray | None = None
    error: str | None = None


class Refusal(ValueError):
    """Of what the user gave, before anything was changed."""


class Desk:
    """One process's view of the file."""

    optimizer: Optimizer[Any] | None
    functions: dict[str, Callable[[np.ndarray], np.ndarray]]
    """For the kinds of constraint that have one, its values at a flat point."""
    _course: Course | None
    _counted: dict[str, int]

    def __init__(self, file: CampaignFile, settings: dict[str, Any]) -> None:
        """With the file's `settings`, or with a budget and a target of the caller's own."""
        self.file, self.terms, self._identity = file, settings["terms"], settings["identity"]
        self.task = agreed.task_of(self.terms, settings["budget"], settings["target"])
        self.optimizer, self.functions = agreed.optimizer_of(self.terms), {}
        self._stated = settings["counts"]
        self._objects: dict[int, Any] = {}
        self._forget()

    @classmethod
    def opened(
        cls,
        file: CampaignFile,
        terms: agreed.Terms,
        budget: int,
        target: Any,
        known: Callable[[], Trials | None],
        counts: Any = None,
    ) -> "Desk":
        """The file's campaign, if it has these terms, or a new one.

        The file keeps its largest budget, and its last target. `counts` are of each kind of constraint.
        """

        def differences(found: dict[str, Any]) -> list[str]:
            has_others = counts and found["counts"] and counts != found["counts"]
            return agreed.differences(found["terms"], terms) + [f"it has {found['counts']}"] * bool(
                has_others
            )

        with file.transaction(writes=False):
            found = file.settings()
        own = {"budget": budget} | ({} if target is None else {"target": target})
        if not found or found["budget"] < budget or target not in (None, found["target"]):
            with file.transaction(writes=True):
                if not (found := file.settings()):
                    found = {
                        "terms": terms,
                        "identity": uuid.uuid4().hex,
                        "counts": counts or {},
                        "target": None,
                    }
                    file.create(found | own)
                    file.put(_known_rows(known()))
                elif not differences(found):
                    file.set(own | {"budget": max(budget, found["budget"])})
        if listed := differences(found):
            more = f", and {len(listed) - 4} more" * (len(listed) > 4)
            raise ValueError(
                f"{file.name} is another campaign: {'; '.join(listed[:4])}{more}. Repeat its call, or give "
                "another path"
            )
        return cls(file, found | own)

    @classmethod
    def at(cls, path: Any, budget: int | None = None) -> "Desk":
        """The campaign in this file, whatever it is, and perhaps with another budget."""
        file = CampaignFile(path, may_create=False)
        with file.transaction(writes=False):
            if not (found := file.settings()):
                raise ValueError(f"{file.name} is empty, and no campaign yet")
        return (
            cls(file, found)
            if budget is None
            else cls.opened(file, found["terms"], budget, found["target"], lambda: None)
        )

    @contextlib.contextmanager
    def synced(self, writes: bool = False) -> Iterator[None]:
        """A transaction, within which the ledger is what the file has."""
        is_sound = False
        with self.file.lock:
            try:
                with self.file.transaction(writes):
                    if self.file.setting("identity") != self._identity:
                        raise ValueError(
                            f"{self.file.name} has been replaced by another campaign; open it again"
                        )
                    self._read()
                    self.spares.learnt[0] = self.file.setting("model")
                    yield
                is_sound = True
            except Refusal:
                is_sound = True
                raise
            finally:
                if not is_sound:
                    self._forget()

    def ask(self, count: int) -> list[tuple[int, np.ndarray]]:
        """The ids and points of at most so many new trials."""
        if self.optimizer is None:
            raise ValueError(f"{self.file.name} needs Python code for its algorithm; ask through Campaign")
        self._require_functions()
        places: list[int] = []
        with self.synced(writes=True):
            first, turn, dispatcher = self.ledger.count, len(self.account.settled), self.dispatcher
            self._course = self._course or Course(self.file, dispatcher, self.optimizer)
            while (lack := min(count - len(places), int(self.task.budget) - self.account.spent)) > 0:
                if dispatcher.has_reached:
                    break
                if self.terms["noisy"]:
                    new = audit.next_trials(self.file, dispatcher, self.spares, lack)
                else:
                    self._course.move_on()
                    new = dispatcher.next_rows(lack) or dispatcher.next_spares(lack)
                if not new:
                    self.file.set({} if new is None else {"used up": self.ledger.count})
                    break
                places += filter(self._may_be_tried, new)
            if places:
                self.file.set({"model": self.spares.learnt[0]})
            turns = {place: turn + 1 + i for i, place in enumerate(self.account.settled[turn:])}
            self.file.put(self._asked(place, turns.get(place)) for place in range(first, self.ledger.count))
            return [(place + 1, self.ledger.table.x[place].copy()) for place in places]

    def enter(self, entry: Entry) -> int:
        """Its id."""
        with self.synced(writes=True):
            (id,) = self.entered([entry])
        if "aux" in entry.parts:
            self._objects[id] = entry.parts["aux"]
        return id

    # Within `synced`.

    def entered(self, entries: list[Entry]) -> list[int]:
        """Write all of these, or none. Returns their ids."""
        rows: dict[int, Row] = {}
        counts, last = self.counts, self.ledger.count
        for entry in entries:
            parts = dict(entry.parts)
            if entry.x is None:
                row = self._pending(entry.id, rows)
                row = row._replace(seconds=max(time.time() - (row.asked or 0), 0))
            else:
                self._require_functions()
                row = Row(last := last + 1, _blob(entry.x))
                parts |= {kind: function(entry.x) for kind, function in self.functions.items()}
            _check_counts(parts, counts)
            blobs: Any = {name: _blob(parts[name]) for name in _VECTORS if name in parts}
            blobs |= {"aux": packed(parts["aux"])} if "aux" in parts else {}
            rows[row.id] = row._replace(
                turn=len(self.account.settled) + len(rows) + 1, error=entry.error, **blobs
            )
        self.file.put(rows.values())
        return [*rows]

    @property
    def counts(self) -> dict[str, int]:
        """How many values a trial has of each kind of constraint, as far as that is known."""
        return self._stated | self._counted

    @property
    def status(self) -> Status:
        """As if nothing had failed."""
        if self.dispatcher.has_reached:
            return Status.TARGET
        if self.account.paid >= self.task.budget:
            return Status.BUDGET
        is_used_up = self.file.setting("used up") == self.ledger.count and not self.account.pending
        return Status.CONVERGED if is_used_up else Status.RUNNING

    def aux(self, id: int) -> Any:
        """The object itself if this process was told it, and else what the file could hold."""
        if id not in self._objects:
            self._objects[id] = (blob := self.file.row(id).aux) and unpacked(blob)
        return self._objects[id]

    def _forget(self) -> None:
        self.ledger = Ledger(
            self.task.space.dim, self.task.objectives, [*self.task.limits], self.terms["has_aux"]
        )
        self.spares = Spares(self.task, self.ledger)
        self.dispatcher = Dispatcher(self.task, self.ledger, self.spares, 0)
        self.account, self._counted, self._course = self.dispatcher.account, {}, None

    def _require_functions(self) -> None:
        for kind in (kind for kind in KINDS if self.terms[kind] == "function" and kind not in self.functions):
            raise Refusal(f"{self.file.name} needs Python code for its {kind} at a new point; use Campaign")

    def _read(self) -> None:
        ledger, rows = self.ledger, self.file.rows(self.ledger.count, len(self.account.settled))
        for row in rows:
            if row.id > ledger.count and ledger.add(0, np.frombuffer(row.x, "<f8")) + 1 != row.id:
                raise ValueError(f"{self.file.name} is damaged: it lacks trial {ledger.count}")
            if row.turn is None:
                self._fill(row.id - 1, _parts(row), 0)
        for row in sorted((row for row in rows if row.turn is not None), key=lambda row: row.turn or 0):
            place, parts = row.id - 1, dict.fromkeys(("value", *self.task.limits), np.nan) | _parts(row)
            self._fill(place, parts | ({"aux": row.id} if row.aux else {}), FREE if row.is_free else DONE)
            ledger.table.note(place, np.nan if row.seconds is None else row.seconds, row.error)
            ledger.settle(place)

    def _fill(self, place: int, parts: dict[str, Any], state: int) -> None:
        for kind in self.task.limits.keys() - self._counted.keys():
            if kind in parts and not np.isnan(parts[kind]).all():
                self._counted[kind] = np.size(parts[kind])
        if np.ndim(parts.get("value", 0)) == 1 and self.task.objectives == 1:
            parts = parts | {"value": parts["value"][0]}
        self.ledger.table.fill(place, parts, state)

    def _may_be_tried(self, place: int) -> bool:
        """Once the functions for constraints have been asked."""
        parts = {kind: function(self.ledger.table.x[place]) for kind, function in self.functions.items()}
        try:
            _check_counts(parts, self.counts)
        except Refusal as error:  # the ledger has changed
            raise ValueError(*error.args) from None
        is_outside = self.task.keeps_feasible and not (parts["constraints"] <= 0).all()
        if is_outside:
            self._fill(place, dict.fromkeys(("value", *self.task.limits), np.nan) | parts, FREE)
            self.ledger.settle(place)
        else:
            self._fill(place, parts, 0)
        return not is_outside

    def _asked(self, place: int, turn: int | None) -> Row:
        table = self.ledger.table
        limits: Any = {kind: _blob(getattr(table.answer, kind)[place]) for kind in self.functions}
        return Row(place + 1, _blob(table.x[place]), time.time(), turn, turn is not None, **limits)

    def _pending(self, id: Any, entered: dict[int, Row]) -> Row:
        if (
            isinstance(id, bool)
            or not isinstance(id, numbers.Integral)
            or not 0 < int(id) <= self.ledger.count
        ):
            ids = f"its ids are 1 to {self.ledger.count}" if self.ledger.count else "none has been asked for"
            raise Refusal(f"{self.file.name} has no trial {id!r}: {ids}")
        if (row := entered.get(int(id)) or self.file.row(int(id))).turn is not None:
            what = "a failure" if row.value is None else ", ".join(f"{v:g}" for v in _parts(row)["value"])
            raise Refusal(f"trial {id} has been told already, as {what}; nothing was changed")
        return row


def _blob(vector: Any) -> bytes:
    return np.asarray(vector, "<f8").tobytes()


def _parts(row: Row) -> dict[str, Any]:
    return {name: np.frombuffer(blob, "<f8") for name in _VECTORS if (blob := getattr(row, name)) is not None}


def _check_counts(parts: dict[str, Any], counts: dict[str, int]) -> None:
    """A failure may be one NaN for them all."""
    for kind in (kind for kind in KINDS if kind in parts):
        size = parts[kind].size
        if not (size == 1 and np.isnan(parts[kind]).all()) and counts.setdefault(kind, size) != size:
            raise Refusal(f"the campaign's trials have {counts[kind]} value(s) of {kind}, got {size}")


def _known_rows(known: Trials | None) -> list[Row]:
    if known is None:
        return []
    columns = {name: part for name in _VECTORS if (part := getattr(known.answer, name)) is not None}
    blobs: Any = [{name: _blob(part[i]) for name, part in columns.items()} for i in range(len(known.x))]
    return [Row(i + 1, _blob(x), turn=i + 1, is_free=True, **blobs[i]) for i, x in enumerate(known.x)]
