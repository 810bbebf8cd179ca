"""Sparing a host function a call at a point that has been evaluated."""

from typing import Any

import numpy as np

from evojax_suite.core.trials import DONE, FREE, Trials


class Memory:
    """An index into trials. An answer serves every run that has the same function.

    A run is charged for its first visit to a point, whatever the others have done, unless it was `known`.
    """

    def __init__(self, known: Trials | None, remembers: bool, is_personal: bool) -> None:
        self._remembers, self._is_personal = remembers, is_personal
        self._known = {self._key(known, i): (known, i) for i in range(len(known.x))} if known else {}
        self._answers: dict[Any, tuple[Trials, int]] = {}
        self._paid: set[tuple[int, Any]] = set()

    def note(self, trials: Trials) -> None:
        """Enter those that are done."""
        for place in np.flatnonzero(trials.state == DONE).tolist() if self._remembers else ():
            self._answers.setdefault(key := self._key(trials, place), (trials, place))
            self._paid.add((int(trials.run[place]), key))

    def recall(
        self, trials: Trials, places: list[int]
    ) -> tuple[list[tuple[int, Trials, int, int]], list[int]]:
        """For each place that has an answer, where that is and its new state; and the places to call at."""
        found = []
        new: dict[Any, int] = {}
        for place in places:
            visit = int(trials.run[place]), (key := self._key(trials, place))
            if (earlier := self._known.get(key) or self._answers.get(key)) is None:
                new.setdefault(key if self._remembers else place, place)
                continue
            found.append((place, *earlier, FREE if key in self._known or visit in self._paid else DONE))
            self._paid.add(visit)
        return found, [*new.values()]

    def _key(self, trials: Trials, place: int) -> Any:
        point = (trials.x[place].astype(float) + 0.0).tobytes()  # -0.0 is 0.0
        return (int(trials.run[place]), point) if self._is_personal else point
