"""Stacks of subjects of like length, so that one call to NumPy serves many subjects.

Subjects whose points are the same have the same Σ, as those do who came to the same visits of a
trial. They are said to have one *pattern*, and their matrix is factorised once.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpfr_pm.compiled import LANES
from hpfr_pm.design.rows import Rows
from hpfr_pm.symbolic import Array

#: Entries of padding that cost as much as the calls for one more block.
_MOST_PADDING = 6000


@dataclass(frozen=True)
class Block:
    """Subjects padded to one length."""

    subjects: Array
    rows: Array  # (subjects, length); −1 in the padding
    pattern: Array  # each subject's place among the patterns, in rising order
    lengths: Array  # (patterns,)
    points: Array  # (columns, patterns, length); the padding repeats a subject's last point

    @cached_property
    def real(self) -> Array:
        """Marks the rows that are not padding, (patterns, length, 1)."""
        return (np.arange(self.rows.shape[1]) < self.lengths[:, None])[:, :, None]

    def gather(self, columns: Array) -> Array:
        """Stack the subjects' rows of a matrix whose last row is zero."""
        return columns.take(self.rows, axis=0)

    def each(self, by_pattern: Array) -> Array:
        """Repeat each pattern's array for its subjects, or leave it to broadcast."""
        distinct = len(self.lengths)
        return by_pattern if distinct in (1, len(self.subjects)) else by_pattern[self.pattern]

    def times(self, by_pattern: Array, right: Array, out: Array | None = None) -> Array:
        """Multiply each pattern's matrix into a matrix for each subject, or for each pattern."""
        left = by_pattern if len(right) == len(by_pattern) else self.each(by_pattern)
        return np.matmul(left, right, out=out)

    def totals(self, by_subject: Array) -> Array:
        """Add up an array over the subjects of each pattern."""
        if len(self.lengths) == len(self.subjects):
            return by_subject
        if len(self.lengths) == 1:
            return by_subject.sum(axis=0, keepdims=True)
        return np.add.reduceat(by_subject, self._first_subjects, axis=0)

    @cached_property
    def _first_subjects(self) -> Array:
        return np.searchsorted(self.pattern, np.arange(len(self.lengths)))


def patterns(rows: Rows, points: Array) -> list[list[int]]:
    """Group the subjects whose points are the same, shortest group first."""
    groups: dict[tuple[int, bytes], list[int]] = {}
    spans = zip(rows.starts.tolist(), rows.counts.tolist(), strict=True)
    for subject, (start, count) in enumerate(spans):
        groups.setdefault((count, points[start : start + count].tobytes()), []).append(subject)
    return [groups[key] for key in sorted(groups)]


def stack(groups: list[list[int]], rows: Rows, points: Array) -> Block:
    """Make one block of some patterns."""
    subjects = np.array([subject for group in groups for subject in group])
    sizes = np.array([len(group) for group in groups])
    first = np.cumsum(sizes) - sizes
    counts = rows.counts[subjects, None]
    steps = np.arange(counts.max())
    index = rows.starts[subjects, None] + np.minimum(steps, counts - 1)
    return Block(
        subjects=subjects,
        rows=np.where(steps < counts, index, -1),
        pattern=np.repeat(np.arange(len(groups)), sizes),
        lengths=counts[first, 0],
        points=np.ascontiguousarray(points[index[first]].transpose(2, 0, 1)),
    )


def pack(
    groups: list[list[int]],
    rows: Rows,
    points: Array,
    entries: Callable[[int], int],
    most: int,
    multiple: int = 1,
) -> list[Block]:
    """Pack patterns, in order, into blocks of about `most` entries; `entries(n)` is a subject's.

    A block ends only at a `multiple` of subjects.
    """
    packed: list[list[list[int]]] = []
    members = 0  # of the last block
    filled = 0  # its entries, less the padding
    for group in groups:
        size = entries(int(rows.counts[group[0]]))
        padding = members * size - filled
        full = (members + len(group)) * size > most or padding > _MOST_PADDING
        if not packed or (full and members % multiple == 0):
            packed.append([])
            members = 0
            filled = 0
        packed[-1].append(group)
        members += len(group)
        filled += len(group) * size
    return [stack(block, rows, points) for block in packed]


def padded(columns: Array) -> Array:
    """Add a last row of zeros to a matrix, from which `Block.gather` reads the padding."""
    return np.concatenate([columns, np.zeros((1, columns.shape[1]))])


def lanes(count: int) -> Array:
    """Deal `count` members to the vector lanes, (stacks, lanes). The last fills any spare lanes."""
    stacks = math.ceil(count / LANES)
    return np.minimum(np.arange(stacks * LANES), count - 1).reshape(stacks, LANES)
