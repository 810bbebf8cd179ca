"""A host function's trials: those of the open batch, and those that are kept or may spare a call."""

from typing import Any

import numpy as np

from evojax_suite.core.task import Task
from evojax_suite.core.trees import take
from evojax_suite.core.trials import BLANK, DONE, FREE, NOWHERE, Trials


class Journal:
    """An answer serves every run that has the same function.

    A run is charged for its first visit to a point, whatever the others have done, unless that was `known`.
    """

    def __init__(self, task: Task, known: Trials | None, remembers: bool) -> None:
        self._remembers, self._keeps = remembers, remembers or task.keeps_calls
        self._is_personal, self._dtype = task.is_personal, task.space.point_dtype
        self.now: Any = None
        """The open batch."""
        self._told: dict[int, Trials] = {}
        """By their identity, so that entering one twice, after an interrupt, does no harm."""
        self._untold: Trials | None = None
        """Answers for batches that are not open yet."""
        self._known = {self._key(known, i): (known, i) for i in range(len(known.x))} if known else {}
        self._answers: dict[Any, tuple[Trials, int]] = {}
        self._paid: set[tuple[int, Any]] = set()

    def open(self, batch: Trials, is_told: bool) -> None:
        """Go on to this batch. If the last one was not told, this one is asked in its place."""
        untold = self._untold
        if self.now is not None and not is_told:
            untold = Trials.joined([self.now, untold] if untold else [self.now])
        elif self.now is not None and self._keeps:
            self._note(self.now)
            self.now.row = np.full_like(self.now.row, NOWHERE)
            self._told[id(self.now)] = self.now
        if untold is not None:
            _hand_over(untold, batch)
            later = ~np.isin(untold.run, batch.run)
            untold = untold[later] if later.any() else None
        self.now, self._untold = batch, untold  # together, so that an interrupt loses and repeats nothing

    def lacking(self, live: np.ndarray) -> list[int]:
        """The live places that need calls, once memory has answered what it can."""
        now = self.now
        places = (live & (now.state < DONE)).nonzero()[0].tolist()
        if not (self._remembers or self._known):
            return places
        self._note(now)
        new: dict[Any, int] = {}
        for place in places:
            visit = int(now.run[place]), (key := self._key(now, place))
            if (earlier := self._known.get(key) or self._answers.get(key)) is None:
                new.setdefault(key if self._remembers else place, place)
                continue
            is_free = key in self._known or visit in self._paid
            now.fill(place, vars(take(earlier[0].answer, earlier[1])), FREE if is_free else DONE)
            now.note(place, 0, None if earlier[0].error is None else earlier[0].error[earlier[1]])
            self._paid.add(visit)
        return [*new.values()]

    def kept(self) -> Trials:
        """All that was paid for and is kept, or is yet to be told."""
        if self._told:
            self._told = {0: _paid_for(Trials.joined([*self._told.values()]))}
        return Trials.joined([*self._told.values(), *map(_paid_for, self.pending())])

    def pending(self) -> list[Trials]:
        """Those that the search has yet to be told."""
        return [*filter(None, (self.now, self._untold))]

    def restore(self, kept: Trials) -> None:
        """Go on from those."""
        kept.x = kept.x.astype(self._dtype)
        is_told = kept.row == NOWHERE
        self._told, self._untold = {0: kept[is_told]} if is_told.any() else {}, kept[~is_told]
        self._note(kept)

    def _note(self, trials: Trials) -> None:
        for place in np.flatnonzero(trials.state == DONE).tolist() if self._remembers else ():
            self._answers.setdefault(key := self._key(trials, place), (trials, place))
            self._paid.add((int(trials.run[place]), key))

    def _key(self, trials: Trials, place: int) -> Any:
        point = (trials.x[place].astype(float) + 0.0).tobytes()  # -0.0 is 0.0
        return (int(trials.run[place]), point) if self._is_personal else point


def _paid_for(trials: Trials) -> Trials:
    is_begun = (trials.state > BLANK) & (trials.state < DONE) & (trials.row != NOWHERE)
    return trials[is_begun | (trials.state == DONE)]


def _hand_over(untold: Trials, batch: Trials) -> None:
    """The answers that are for its rows. Their points must be the same, if they are known."""
    places = {
        key: place for place, key in enumerate(zip(batch.run.tolist(), batch.row.tolist(), strict=True))
    }
    for index in np.flatnonzero(untold.state > BLANK):
        place = places.get((untold.run[index], untold.row[index]))
        if place is not None and not (abs(untold.x[index] - batch.x[place]) > 0).any():
            parts = vars(take(untold.answer, index))
            if untold.answer.value.shape[1:] != batch.answer.value.shape[1:]:
                parts["value"] = np.nan  # no call had yet shown the number of objectives
            batch.fill(place, parts, untold.state[index])
            if untold.seconds is not None:
                batch.note(place, untold.seconds[index], untold.error[index])
