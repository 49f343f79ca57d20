"""A range cut into pieces, with one row of them for each distinct set of constants."""

from typing import NamedTuple

import numpy as np

from episim._errors import EpisimError
from episim._symbolic.enclosure import Interval

INSIDE = "$inside"  # a point inside the present piece, at which switches are decided
SLACK = 2e-13  # points that are this close, relative to their size, are one
MAX_PIECES = 5_000_000
MOST_HALVINGS = 200


class Pieces(NamedTuple):
    """Intervals in order, and for each the row of constants that it belongs to."""

    row: np.ndarray
    left: np.ndarray
    right: np.ndarray

    @property
    def inside(self) -> np.ndarray:
        """A point in each piece. It is off the middle, where a formula may touch a switch."""
        return self.left + 0.4655712318767680 * (self.right - self.left)

    @property
    def first(self) -> np.ndarray:
        """The position of each row's first piece."""
        return np.flatnonzero(np.diff(self.row, prepend=-1))

    def take(self, which: np.ndarray) -> "Pieces":
        """Select some pieces."""
        return Pieces(self.row[which], self.left[which], self.right[which])

    def cut(self, piece: np.ndarray, at: np.ndarray) -> "Pieces":
        """Cut the given pieces at the given points, except where they end already."""
        slack = SLACK * np.abs(at)
        is_inner = (at > self.left[piece] + slack) & (at < self.right[piece] - slack)
        piece = np.concatenate([np.arange(len(self.row)), piece[is_inner]])
        left = np.concatenate([self.left, at[is_inner]])
        order = np.lexsort((left, piece))
        piece, left = piece[order], left[order]
        is_new = (np.diff(piece, prepend=-1) > 0) | (np.diff(left, prepend=0) > SLACK * abs(left))
        piece, left = piece[is_new], left[is_new]
        check_count(len(piece))
        is_last = np.diff(piece, append=-1) != 0
        return Pieces(
            self.row[piece], left, np.where(is_last, self.right[piece], np.roll(left, -1))
        )


def check_count(count: float) -> None:
    """Refuse more pieces than can be held."""
    if not count <= MAX_PIECES:
        raise EpisimError(
            f"The coefficients switch or turn more than {MAX_PIECES:,} times. Shorten the run, "
            'sweep fewer switch times at once (or use smaller chunks={"parameter": ...}), or '
            "replace a fast cycle by its mean."
        )


def counted_up(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (i, k) for each k in range(counts[i])."""
    check_count(counts.sum())
    counts = counts.astype(np.int64)
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


class Cells(NamedTuple):
    """Cells of the binary grid, each overlapping a piece."""

    piece: np.ndarray
    left: np.ndarray
    width: np.ndarray

    @classmethod
    def covering(cls, left: np.ndarray, right: np.ndarray, least: float = 0) -> "Cells":
        """Cover each piece by one or two cells, no narrower than `least`."""
        width = np.maximum(2 ** np.ceil(np.log2(right - left)), least)
        parents = cls(np.arange(len(left)), np.floor(left / width) * width, 2 * width)
        return parents.halved(np.ones(len(left), bool), left, right)

    def halved(self, which: np.ndarray, left: np.ndarray, right: np.ndarray) -> "Cells":
        """Halve some cells, and keep the halves that overlap their piece."""
        piece, width = np.tile(self.piece[which], 2), np.tile(self.width[which] / 2, 2)
        start = np.concatenate([self.left[which], self.left[which] + self.width[which] / 2])
        overlaps = (start < right[piece]) & (start + width > left[piece])
        check_count(overlaps.sum())
        return Cells(piece[overlaps], start[overlaps], width[overlaps])

    def within(self, left: np.ndarray, right: np.ndarray) -> Interval:
        """Return what each cell shares with its piece."""
        return Interval(
            np.maximum(self.left, left[self.piece]),
            np.minimum(self.left + self.width, right[self.piece]),
        )


def scope_of(pieces: Pieces, table: np.ndarray) -> dict[str, np.ndarray]:
    """Give each piece the constants of its row, and its inner point."""
    constants = {f"$constant{k}": column[pieces.row] for k, column in enumerate(table)}
    return constants | {INSIDE: pieces.inside}
