"""What the names of samples say: run numbers, as in `Job-7.vtu`, and parameter values, as in `nu_1e-06` or `@ k=4`."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

# Names spell a decimal point as `.`, `p`, `dot` and so on, and a minus as `-`, `m`, `n` or `neg`. Each way is tried.
_NUMBERS = [
    re.compile(rf"(-|minus|neg|m|n)?(\d+(?:(?:\.|{mark})\d+)?)(?:e([-+m]?\d{{1,3}})(?!\d))?", re.IGNORECASE)
    for mark in (r"\.", "p", "_", ",", "point|pt|dot|d")
]
_ROUNDING = 2e-6  # relative: a table of parameters may hold single precision
_MOST_OF_GAP = 0.1  # of the distance to the next value, that rounding may account for
_LONGEST_NAME = 200  # characters before a number that are searched for its name
_GREATEST_POWER, _MOST_DIGITS = 300, 17  # that double precision holds


@dataclass(frozen=True, eq=False)
class Slot:
    """A number that differs from name to name: the text `before` it, its `values`, and the `margins` of its digits."""

    position: int
    before: str
    values: np.ndarray
    margins: np.ndarray

    @property
    def whole(self) -> bool:
        """Whether it could number the runs."""
        return bool(((self.values == self.values.round()) & (self.values >= 0)).all())

    def is_called(self, name: str) -> bool:
        """Whether this name stands before the number, in any case and with any separators."""
        letters = "[\\W_]*".join(map(re.escape, re.findall(r"[^\W_]+", name)))
        return bool(letters) and bool(re.search(rf"(?i)(?<![^\W\d_]){letters}[\W_]*$", self.before[-_LONGEST_NAME:]))

    def keys(self, column: np.ndarray, named: bool) -> np.ndarray | None:
        """The slot's value for each of the column's, if the two hold the same values. A name allows another unit."""
        own = np.argsort(self.values)
        theirs = np.argsort(column)
        gaps = np.diff(np.unique(self.values))
        # Random numbers, rounded, can match evenly spaced ones by chance.
        exact = not named and (self.whole or np.allclose(gaps, gaps[0], atol=0))
        reach = self._rounding() if exact else self._rounding() + self.margins
        scales = [1.0]
        if named and 0 < np.abs(column).max() < np.inf:
            scales.append(10 ** np.log10(np.abs(self.values).max() / np.abs(column).max()).round())
        for scale in scales:
            if (np.abs(scale * column[theirs] - self.values[own]) <= reach[own]).all():
                keys = np.empty(len(column))
                keys[theirs] = self.values[own]
                return keys
        return None

    def lone(self, column: np.ndarray) -> np.ndarray:
        """The names whose value the column lacks."""
        known = np.sort(column)
        reach = self._rounding()
        next_above = known.take(known.searchsorted(self.values - reach), mode="clip")
        return np.flatnonzero(~(np.abs(next_above - self.values) <= 2 * reach))

    def _rounding(self) -> np.ndarray:
        """How far a table's copy of each value may be off."""
        return tolerances(self.values, _ROUNDING)


def tolerances(values: np.ndarray, rounding: float) -> np.ndarray:
    """How far a copy of each value may be off: by a relative `rounding`, but never far towards the next value.

    Without that limit, values that lie close together and far from zero, as timestamps do, would match any others.
    """
    distinct = np.unique(values)
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    to_next = np.minimum(gaps[:-1], gaps[1:])[distinct.searchsorted(values)]
    return np.minimum(rounding * np.abs(values), _MOST_OF_GAP * to_next)


def spellings(names: Sequence[str]) -> Iterator[list[Slot]]:
    """The slots under each way of spelling numbers. A `-` that all names have gives two: a minus, and a separator."""
    seen = []
    for pattern in _NUMBERS:
        found = [list(pattern.finditer(name)) for name in names]
        texts = [[match[0] for match in row] for row in found]
        if len(set(map(len, found))) == 1 and texts not in seen:
            seen.append(texts)
            slots = [slot for i, matches in enumerate(zip(*found, strict=True)) for slot in _slots(i, matches)]
            yield [slot for slot in slots if np.isfinite(slot.values).all() and np.ptp(slot.values) > 0]


def _slots(position: int, matches: Sequence[re.Match[str]]) -> Iterator[Slot]:
    """The readings of one number of each name. What looks like a minus in all of them may be none."""
    sizes, margins = _sizes_and_margins(matches)
    first = matches[0]
    before_sign = first.string[: first.start()]
    before_digits = first.string[: first.start(2)]
    negative = np.array([bool(match[1]) for match in matches])
    doubled = np.array([match.string.endswith("--", 0, match.start(2)) for match in matches])
    if negative.all() and doubled.any() and not doubled.all():  # T--5 beside T-5
        yield Slot(position, before_sign, np.where(doubled, -sizes, sizes), margins)
        return
    if negative.all() and not re.search(r"[-_= ]-$", before_digits):
        yield Slot(position, before_digits, sizes, margins)
        if not re.search(r"(?i)(-|(?<![a-z])(m|n|neg|minus))$", before_digits):
            return  # the last letter of a word, as in run7
    yield Slot(position, before_sign, np.where(negative, -sizes, sizes), margins)


def _sizes_and_margins(matches: Sequence[re.Match[str]]) -> tuple[np.ndarray, np.ndarray]:
    """The numbers without their signs, and how far each may have been rounded when it was written."""
    digits = [re.sub(r"\D+", ".", match[2]) for match in matches]
    exponents = [int((match[3] or "0").lower().replace("m", "-")) for match in matches]
    powers = np.array(exponents).clip(-_GREATEST_POWER, _GREATEST_POWER)
    sizes = np.array([float(f"{text}e{power}") for text, power in zip(digits, powers, strict=True)])
    # Trailing zeros are often left out, so the longest number shows how many digits were kept.
    decimals = np.array([len(text.partition(".")[2]) for text in digits])
    figures = min(_MOST_DIGITS, max(len(text.replace(".", "").lstrip("0")) for text in digits))
    fixed = 10.0 ** (powers - decimals.max())
    floating = 10.0 ** (1 - figures) * sizes
    return sizes, 0.5 * np.minimum(10.0 ** (powers - decimals), np.maximum(fixed, floating))


def counts(values: np.ndarray) -> bool:
    """Whether these are consecutive whole numbers, in any order."""
    return bool(values[0] == np.round(values[0]) and (np.diff(np.sort(values)) == 1).all())


def partners(own: Sequence[str], theirs: Sequence[str]) -> tuple[list[tuple], list[tuple]]:
    """What identifies each sample of two lists: its whole name, if the lists differ only in their suffixes."""
    own_stems = [(_stem(name),) for name in own]
    their_stems = [(_stem(name),) for name in theirs]
    if set(own_stems) == set(their_stems) and len(set(own_stems)) == len(own):
        return own_stems, their_stems
    return identities(own, theirs)


def _stem(name: str) -> str:
    """The name without a file's suffix. The decimals of a number are no suffix."""
    return Path(name).stem if Path(name).suffix[1:2].isalpha() else name


def identities(labels: Sequence[str], others: Sequence[str]) -> tuple[list[tuple], list[tuple]]:
    """What tells the labels of each list apart, such that partners get the same.

    One list may hold more numbers, as the files `run3_k0.5` do beside the run numbers of a table.
    """
    own = distinction(labels)
    theirs = distinction(others)
    if not set(own) & set(theirs) and len(own[0]) != len(theirs[0]):
        pairs = [(a, b) for a in _columns(own) for b in _columns(theirs) if set(a) & set(b)]
        return max(pairs, key=lambda pair: len(set(pair[0]) & set(pair[1])), default=(own, theirs))
    return own, theirs


def _columns(rows: list[tuple]) -> list[list[tuple]]:
    """The columns that tell all rows apart, each as identities of one item."""
    return [[(item,) for item in column] for column in zip(*rows, strict=True) if len(set(column)) == len(rows)]


def distinction(labels: Sequence[str]) -> list[tuple]:
    """What tells the labels apart: the numbers in them that vary, or else the text that does."""
    numbers = [tuple(map(float, re.findall(r"\d+(?:\.\d+)?", label))) for label in labels]
    if len({len(row) for row in numbers}) == 1:
        varying = [column for column in zip(*numbers, strict=True) if len(set(column)) > 1]
        ids = list(zip(*varying, strict=True))
        if len(set(ids)) == len(labels):
            return ids
    labels = [label.casefold() for label in labels]
    start = _common(labels)
    end = _common([label[start:][::-1] for label in labels])
    return [(label[start : len(label) - end],) for label in labels]


def _common(labels: Sequence[str]) -> int:
    """The length of the start that all labels share."""
    low = min(labels)
    high = max(labels)
    return next((i for i, (a, b) in enumerate(zip(low, high, strict=False)) if a != b), len(low))
