"""A table of trials that grows, and knows which of them still await their answers."""

import bisect
import collections
from typing import Any

import jax
import numpy as np

from evojax_suite.core.answer import Answer
from evojax_suite.core.trials import BLANK, DONE, NOWHERE, Trials

# A trial is overdue once so many later ones have overtaken it, and twice as many as did any of the latest.
_PATIENCE, _LATEST = 8, 64


class Account:
    """One run's trials, by their places in the table."""

    def __init__(self) -> None:
        self.places: list[int] = []
        """In the order of asking."""
        self.settled: list[int] = []
        """Those that are over, in that order."""
        self.pending: dict[int, None] = {}
        self.points: dict[bytes, int] = {}
        self.outside = 0
        """How many have been settled for nothing since the last that was paid for."""
        self._paid: list[int] = []
        self._overtaken: collections.deque[int] = collections.deque([0], _LATEST)

    @property
    def paid(self) -> int:
        """How many evaluations have been made."""
        return len(self._paid)

    @property
    def spent(self) -> int:
        """Those, and the ones under way."""
        return self.paid + len(self.pending)

    @property
    def awaited(self) -> int:
        """The place from which trials are worth waiting for. It goes by counts: a lab may take any time."""
        patience = max(_PATIENCE, 2 * max(self._overtaken))
        return self._paid[-patience] if self.paid >= patience else 0

    def find(self, x: np.ndarray) -> int | None:
        """The first trial at this point."""
        return self.points.get(_key(x))

    def settle(self, place: int, is_paid: bool) -> None:
        """A pending trial."""
        if is_paid:
            self._overtaken.append(self.paid - (rank := bisect.bisect(self._paid, place)))
            self._paid.insert(rank, place)
        self.outside = 0 if is_paid else self.outside + 1
        self.settled.append(place)
        del self.pending[place]


class Ledger:
    """A trial is added, filled in `table`, and then settled."""

    def __init__(self, dim: int, objectives: int, vectors: list[str], has_aux: bool) -> None:
        value = np.zeros((0,) if objectives == 1 else (0, objectives))
        aux = np.zeros(0, np.int32) if has_aux else None
        answer = Answer(value=value, aux=aux, **{kind: np.zeros((0, 0)) for kind in vectors})
        self.table = Trials.finished(np.zeros((0, dim)), answer).noting()
        """With room for more."""
        self.accounts: dict[int, Account] = collections.defaultdict(Account)
        self.count = 0

    def add(self, run: int, x: np.ndarray) -> int:
        """The place of a new trial."""
        if (place := self.count) == len(self.table.x):
            self.table = jax.tree.map(lambda column: _longer(column, max(place, 64)), self.table)
        table, account = self.table, self.accounts[run]
        table.x[place], table.state[place], table.run[place], table.row[place] = x, BLANK, run, NOWHERE
        account.places.append(place)
        account.pending[place] = None
        account.points.setdefault(_key(x), place)
        self.count += 1
        return place

    def settle(self, place: int) -> None:
        """Once its state is DONE or FREE."""
        self.accounts[int(self.table.run[place])].settle(place, self.table.state[place] == DONE)

    def enter(self, run: int, trials: Trials, state: Any) -> None:
        """Trials that are over, in these states."""
        for row, own in enumerate(np.broadcast_to(state, len(trials.x)).tolist()):
            parts = {name: part[row] for name, part in vars(trials.answer).items() if part is not None}
            place = self.add(run, trials.x[row])
            self.table.fill(place, parts, own)
            if trials.seconds is not None:
                self.table.note(place, trials.seconds[row], trials.error[row])
            self.settle(place)

    def settled(self, run: int | None = None) -> Trials:
        """The trials that are over, in that order: one run's, or each run's in turn."""
        accounts = self.accounts.values() if run is None else [self.accounts[run]]
        return self.table[np.array([place for account in accounts for place in account.settled], int)]


def _key(x: np.ndarray) -> bytes:
    return (x.astype(float) + 0.0).tobytes()  # -0.0 is 0.0


def _longer(column: np.ndarray, more: int) -> np.ndarray:
    rest = np.full((more, *column.shape[1:]), None if column.dtype == object else 0, column.dtype)
    return np.concatenate([column, rest])
