"""Changes of integers, choices and permutations, each used as often as it succeeds.

Rows are `settled`, so a permutation's keys are its items' places, and its changes need no sorting.
"""

import enum
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from evojax_suite.core import differences
from evojax_suite.core.space import Space, own_values, switched_on
from evojax_suite.core.trees import pytree
from evojax_suite.kernels import random
from evojax_suite.kernels.batching import cond_any
from evojax_suite.kernels.fusion import fusion_barrier


class Change(enum.IntEnum):
    SINGLE = 0
    PAIR = 1
    """One variable rises by as much as another falls."""
    EXCHANGE = 2
    """Two variables trade values."""
    MANY = 3
    """A heavy-tailed number of them change (Doerr, Le, Makhmara and Nguyen 2017)."""
    RUN = 4
    """As many, side by side."""
    CROSS = 5
    """Some take the mate's values."""
    REVERSE = 6
    """A stretch of a permutation (Croes 1958)."""
    INSERT = 7
    """An item, or a few, go elsewhere (Or 1976)."""
    SWAP = 8
    REORDER = 9
    """A stretch takes the order that its items have in the mate (Davis 1985)."""
    REAL = 10
    """One real variable moves."""


_GOLDEN = np.uint32(0x9E3779B9)
_TIE = 0.3
"""Its worth, beside a gain's."""


@pytree
class Merits:
    """For each kind of change."""

    tries: Array
    wins: Array
    ties: Array
    """All three fade."""
    turns: Array
    """How many there have been."""

    @classmethod
    def fresh(cls, key: Array, dtype: DTypeLike) -> Self:
        """Before any."""
        zeros = jnp.zeros(len(Change), dtype)
        return cls(tries=zeros, wins=zeros, ties=zeros, turns=random.bits(key, (len(Change),)))

    def drawn(self, key: Array, rows: int, is_possible: Array, reals: Array | float) -> Array:
        """A kind for each row. A real's tiny steps nearly always gain, so those have a fixed share."""
        # A tie may lead across a plateau, unless it comes from a kind that never makes a difference.
        worth = self.wins + _TIE * self.ties * (1 - self.ties / (self.tries + 1)) ** 2
        rates = jnp.where(is_possible, (worth + 0.2) / (self.tries + 1), 0)[: Change.REAL]
        ends = jnp.cumsum(rates) / jnp.maximum(rates.sum(), 1e-30) * (1 - reals)
        kinds = jnp.sum(random.uniform(key, (rows, 1)) >= ends[None], 1, dtype=np.int32)
        return jnp.where(reals > 0, kinds, jnp.minimum(kinds, jnp.argmax(ends).astype(np.int32)))

    def spotted(self, kinds: Array) -> tuple[Self, Array]:
        """With these counted, and for each a *spot*: where to make it, as a share of 2³².

        Spots advance by the golden ratio, so all places have a turn before many have had two.
        """
        is_own = kinds[:, None] == np.arange(len(Change))[None]
        is_earlier = (kinds[:, None] == kinds[None]) & np.tri(len(kinds), k=-1, dtype=bool)
        numbers = self.turns[kinds] + is_earlier.sum(1, dtype=np.uint32)
        return replace(self, turns=self.turns + is_own.sum(0, dtype=np.uint32)), numbers * _GOLDEN

    def after(self, kinds: Array, counted: Array, wins: Array, ties: Array, memory: Array) -> Self:
        """With a batch. What lies `memory` rows back counts 1/e."""
        is_own = (kinds[:, None] == np.arange(len(Change))[None]) & counted[:, None]
        dtype = self.wins.dtype
        fade = jnp.exp(-counted.sum(dtype=dtype) / memory)
        tries, wins, ties = (jnp.sum(is_own & each[:, None], 0, dtype) for each in (counted, wins, ties))
        return replace(
            self, tries=fade * self.tries + tries, wins=fade * self.wins + wins, ties=fade * self.ties + ties
        )


@pytree
class Mates:
    x: Array
    items: Array | None
    """At each place of a permutation, the variable that is its item's key."""

    @classmethod
    def of(cls, x: Array, space: Space) -> Self:
        """From settled rows."""
        items = own_values(space, x).astype(np.int32) + _spans(space)[0, :-1]
        return cls(x=x, items=jnp.where(is_key(space), items, 0) if space.permutations else None)


def is_key(space: Space) -> np.ndarray:
    """Mask of the permutations' keys."""
    return _spans(space)[1, :-1] > 0


def is_ordered(space: Space, xp: Any = jnp) -> Any:
    """Mask of the variables along which a function can have a slope and a curvature."""
    assert space.limits is not None
    has_many = ~xp.asarray(space.integer) | (space.limits[1] - space.limits[0] > 1)
    return has_many & (space.high > space.low) & ~is_key(space) & (space.choice is None or ~space.choice)


def possible(space: Space, has_mate: Array | bool) -> Array:
    """Mask of the kinds of change."""
    singles, keys = jnp.sum(_is_single(space)), any(stop - start > 1 for start, stop in space.permutations)
    needs = {Change.SINGLE: (singles > 0) | (not keys), Change.CROSS: (singles > 2) & has_mate}
    needs |= dict.fromkeys((Change.PAIR, Change.EXCHANGE, Change.MANY, Change.RUN), singles > 1)
    needs |= {Change.REORDER: jnp.asarray(keys) & has_mate}
    return jnp.stack([needs.get(kind, jnp.asarray(keys)) for kind in Change])


def neighbourhood(space: Space) -> Array:
    """About how many of the simplest changes a point has."""
    pairs = sum((stop - start) * (stop - start - 1) / 2 for start, stop in space.permutations)
    others = jnp.clip(space.width - 1, 1, 4 if space.choice is None else jnp.where(space.choice, 32, 4))
    return (pairs + jnp.sum(others, where=_is_single(space))).astype(space.dtype)


def memory(space: Space) -> Array:
    """That of `Merits.after`, for a search that changes many points at once."""
    return 1_000 + 4 * neighbourhood(space)


def children(key: Array, kinds: Array, spots: Array, x: Array, mates: Mates, space: Space) -> Array:
    """One for each of `kinds`, from a row of `x` and of `mates`, or from the only one."""
    keys, (kinds, spots) = random.split(key, 3), fusion_barrier((kinds[:, None], spots[:, None]))
    is_on, new = np.ones((1, space.dim), bool), jnp.broadcast_to(x, (len(kinds), space.dim))
    if space.conditions:  # an option's variables come with it, drawn afresh
        is_on = switched_on(space, x)
        new = jnp.where(is_on, x, space.sample(keys[2], len(kinds)))
    if not is_key(space).all():
        new = _with_values(keys[0], kinds, spots, new, mates.x, is_on, space)
    if space.permutations:
        new = _with_orders(keys[1], kinds, spots, new, mates, is_on, space)
    return resettled(fusion_barrier(new), space)


def spot_after(changed: Array, space: Space) -> Array:
    """That of the variable which follows the last of these. Neighbours in an array are often related."""
    is_single, places = _is_single(space), np.arange(space.dim)
    passed = jnp.sum(is_single & (places <= jnp.max(changed * places)))
    return ((passed + 0.5) / jnp.maximum(is_single.sum(), 1) * 2**24).astype(np.uint32) << 8


def resettled(x: Array, space: Space) -> Array:
    """`Space.settled` for changed rows. Their permutations need no sorting, unless one was switched on."""
    return (space if space.conditions else replace(space, permutations=())).settled(x)


def stepped(key: Array, x: Array, space: Space) -> Array:
    """Each row with all its variables changed, by one share of their ranges: most often by one unit."""
    side_key, size_key = random.split(key)
    side, size = random.uniform(side_key, x.shape, x.dtype), random.uniform(size_key, (len(x), 1), x.dtype)
    is_whole = jnp.asarray(space.integer)
    least = jnp.where(is_whole, space.grain(x), 1e-5 * space.width)
    powers = jnp.where(is_whole, size**3, size)
    step = least * jnp.exp(powers * jnp.log(jnp.maximum(space.width / jnp.maximum(2 * least, 1e-30), 1)))
    rises = ((side < 0.5) & (x + least < space.high)) | (x - least <= space.low)
    moved = x + jnp.where(rises, step, -step)
    if space.choice is None:
        return moved
    options = jnp.maximum(space.high - space.low, 1)
    return jnp.where(space.choice, (x + 1 + jnp.floor(side * (options - 1))) % options, moved)


def _is_single(space: Space) -> Array:
    return (space.high > space.low) & jnp.asarray(space.integer) & ~is_key(space)


def _spans(space: Space) -> np.ndarray:
    """For each variable and one more, where its permutation starts and how long that is."""
    spans = np.zeros((2, space.dim + 1), np.int32)
    for start, stop in space.permutations:
        spans[:, start:stop] = [[start], [stop - start]]
    return spans


def _share(spots: Array) -> Array:
    return (spots >> 8).astype(np.float32) / 2**24


def _nth(mask: Array, share: Array) -> Array:
    """Of each row's true places, the one that lies this share of the way along them."""
    counts = jnp.cumsum(mask, 1, dtype=np.int32)
    return jnp.sum(counts <= (share * counts[:, -1:]).astype(np.int32), 1, keepdims=True, dtype=np.int32)


def _heavy(share: Array, most: Array | int) -> Array:
    """From 1 to `most`, with a chance that falls as the power 1.5."""
    return jnp.minimum((1 - share * (1 - (most + 1.0) ** -0.5)) ** -2, most).astype(np.int32)


def _with_values(
    key: Array, kinds: Array, spots: Array, x: Array, mates: Array, is_on: Any, space: Space
) -> Array:
    keys, places = random.split(key, 3), np.arange(space.dim, dtype=np.int32)[None]
    size, coin = random.uniform(keys[0], (2, len(x), 1))
    chances, moved = random.uniform(keys[1], x.shape), fusion_barrier(stepped(keys[2], x, space))
    is_single = _is_single(space) & is_on
    real, single = (_nth(mask, _share(spots)) for mask in (differences.free(space) & is_on, is_single))
    first = jnp.where(kinds == Change.REAL, real, single)
    is_first = places == fusion_barrier(first)

    def own(table: Array, is_it: Array) -> Array:
        return jnp.sum(jnp.where(is_it, table, 0), 1, keepdims=True)

    # A partner, for the changes that need one.
    value, rises = fusion_barrier((own(x, is_first), own(moved - x, is_first) > 0))
    can_trade = (x != value) & (space.low <= value) & (value <= space.high)
    suits = is_single & jnp.where(kinds == Change.PAIR, (moved > x) != rises, can_trade) & ~is_first
    ranked = jnp.where(suits, chances, -1)
    is_second = suits & (ranked == fusion_barrier(ranked.max(1, keepdims=True)))

    # The variables of those that change several.
    total = is_single.sum(1, keepdims=True, dtype=np.int32)
    count = 1 + _heavy(size, jnp.maximum(total // 2, 1))
    count = jnp.where(kinds == Change.CROSS, 2 + (size**2 * total / 2).astype(np.int32), count)
    is_run = (kinds == Change.RUN) | ((kinds == Change.CROSS) & (coin < 0.5))
    first, count, is_run = fusion_barrier((first, count, is_run))
    after = places - first + jnp.where(places < first, space.dim, 0)
    several = is_single & jnp.where(is_run, after < count, is_first | (chances * total < count - 1))

    changes = jnp.where((kinds == Change.SINGLE) | (kinds == Change.REAL), is_first, several)
    changes = jnp.where((kinds == Change.PAIR) | (kinds == Change.EXCHANGE), is_first | is_second, changes)
    traded = jnp.where(is_second, value, jnp.where(is_second.any(1, keepdims=True), own(x, is_second), moved))
    moved = jnp.where(kinds == Change.EXCHANGE, traded, jnp.where(kinds == Change.CROSS, mates, moved))
    return jnp.where(changes & ((kinds <= Change.CROSS) | (kinds == Change.REAL)), moved, x)


def _with_orders(
    key: Array, kinds: Array, spots: Array, x: Array, mates: Mates, is_on: Any, space: Space
) -> Array:
    which, length, way, coin = random.uniform(key, (4, len(x), 1))
    starts, sizes = _spans(space)
    chosen = _nth(is_on & (sizes[None, :-1] > 1), which)
    start, size = (jnp.asarray(table)[chosen] for table in (starts, sizes))

    # The spot gives the distance between the two ends of a stretch, and its further digits the first end.
    half = jnp.maximum(size // 2, 1)
    one = (_share(spots * half.astype(np.uint32)) * size).astype(np.int32)
    other = (one + 1 + (_share(spots) * half).astype(np.int32)) % jnp.maximum(size, 1)
    low, high = jnp.minimum(one, other), jnp.maximum(one, other)
    block = _heavy(length**2, jnp.maximum(high - low, 1))
    low, high, block = (each.astype(x.dtype) for each in (low, high, block))
    low, high, block, start, size = fusion_barrier((low, high, block, start, size))

    mirrored = low + high - x
    gone = jnp.where(way < 0.5, x, mirrored) - low  # from the end at which the block lies
    landed = jnp.where(gone < block, high - jnp.where(coin < 0.5, gone, block - 1 - gone), low + gone - block)
    new = jnp.where(way < 0.5, landed, low + high - landed)
    new = jnp.where(kinds == Change.REVERSE, mirrored, new)
    new = jnp.where(kinds == Change.SWAP, jnp.where((x == low) | (x == high), mirrored, x), new)
    places = np.arange(space.dim, dtype=np.int32)[None]
    is_within = (start <= places) & (places < start + size) & (low <= x) & (x <= high)

    def reordered() -> Array:
        items = jnp.broadcast_to(jnp.asarray(mates.items), x.shape)
        in_mate = jnp.broadcast_to(starts[:-1] + mates.x.astype(np.int32), x.shape)
        is_met = jnp.take_along_axis(is_within, items, 1, mode="clip") & is_key(space)
        counts = jnp.take_along_axis(jnp.cumsum(is_met, 1), in_mate, 1, mode="clip")
        return jnp.where(kinds == Change.REORDER, low + counts.astype(x.dtype) - 1, new)

    new = cond_any(jnp.any(kinds == Change.REORDER), reordered, new)
    return jnp.where(is_within & (kinds >= Change.REVERSE) & (kinds <= Change.REORDER), new, x)
