"""Stacks of subjects of like length, in which subjects with the same points share a matrix."""

from dataclasses import dataclass
from typing import Any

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
    pattern: Array  # each subject's place among the distinct matrices
    lengths: Array  # (patterns,)
    points: Array  # (columns, patterns, length); the padding repeats a subject's last point

    def gather(self, columns: Array) -> Array:
        """Stack the subjects' rows of a matrix whose last row is zero."""
        return columns.take(self.rows, axis=0)

    def each(self, by_pattern: Array) -> Array:
        """Repeat each pattern's array for its subjects, or leave it to broadcast."""
        distinct = len(self.lengths)
        return by_pattern if distinct in (1, len(self.subjects)) else by_pattern[self.pattern]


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
    first, counts = np.cumsum(sizes) - sizes, rows.counts[subjects, None]
    steps = np.arange(counts.max())
    index = rows.starts[subjects, None] + np.minimum(steps, counts - 1)
    return Block(
        subjects,
        np.where(steps < counts, index, -1),
        np.repeat(np.arange(len(groups)), sizes),
        counts[first, 0],
        np.ascontiguousarray(points[index[first]].transpose(2, 0, 1)),
    )


def pack(
    groups: list[list[int]], rows: Rows, points: Array, entries: Any, most: int, multiple: int = 1
) -> list[Block]:
    """Pack patterns, in order, into blocks of about `most` entries; `entries(n)` is a subject's.

    A block ends only at a `multiple` of subjects.
    """
    packed: list[list[list[int]]] = []
    members = filled = 0
    for group in groups:
        size = entries(int(rows.counts[group[0]]))
        full = (members + len(group)) * size > most or members * size - filled > _MOST_PADDING
        if not packed or (full and members % multiple == 0):
            packed.append([])
            members = filled = 0
        packed[-1].append(group)
        members, filled = members + len(group), filled + len(group) * size
    return [stack(block, rows, points) for block in packed]


def lanes(count: int) -> Array:
    """Return whose each lane is, (stacks, lanes). The last member fills any spare lanes."""
    return np.minimum(np.arange(-(-count // LANES) * LANES), count - 1).reshape(-1, LANES)
