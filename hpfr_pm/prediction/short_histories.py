"""Conditioning many short subjects together, at one set of parameters.

For a subject of a few rows, the algebra of `conditioning.py` takes far less time than the calls
that do it. So such subjects are padded to one size, and each step is one call for them all.
"""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from hpfr_pm.design.rows import Rows
from hpfr_pm.linalg import inverse_roots
from hpfr_pm.prediction.conditioning import Conditioner, Subject
from hpfr_pm.prediction.request import SubjectRows
from hpfr_pm.symbolic import Array

#: With more rows than this, old or new, a subject's algebra outweighs the calls that do it.
_LONGEST = 48
#: Fewer subjects than this are as quick one at a time.
_FEWEST = 4
#: The subjects that are sorted into stacks at once, which bounds the memory that is held.
_AT_ONCE = 500
#: The entries of one stack's matrices. A larger stack would waste more on padding than it saved.
_STACK_ENTRIES = 30_000


class ShortSubject(NamedTuple):
    """A `Subject` whose answers for all of its new rows are ready. It cannot draw curves."""

    length: int
    distance: Array  # (1, 1)
    loading: Array  # (1, new, columns)
    variance: Array  # (1, new)
    history_weights: Array  # (1, new, old)

    def batches(self, span: slice, most: float = np.inf) -> Iterator[slice]:
        """Yield the new rows, which are few enough for one batch."""
        yield span

    def marginal(self, rows: Rows, span: slice) -> tuple[Array, Array]:
        """Return what `Subject.marginal` does."""
        return self.loading, self.variance

    def weights(self, rows: Rows, span: slice) -> Array:
        """Return what `Subject.weights` does."""
        return self.history_weights


def conditioned(
    conditioner: Conditioner, rows: Rows, subjects: Iterable[SubjectRows]
) -> Iterator[tuple[SubjectRows, Subject | ShortSubject]]:
    """Yield each subject, in order, with its conditioning. `rows` holds the new rows."""
    remaining = iter(subjects)
    while chunk := list(islice(remaining, _AT_ONCE)):
        ready: dict[int, ShortSubject] = {}
        for stack in _stacks([one for one in chunk if _is_short(conditioner, one)]):
            starts = [one.span.start for one in stack]
            ready.update(zip(starts, _condition(conditioner, rows, stack), strict=True))
        for one in chunk:
            if one.span.start in ready:
                yield one, ready[one.span.start]
            else:
                yield one, Subject(conditioner, one.history, one.history_span)


def _new_length(subject: SubjectRows) -> int:
    return subject.span.stop - subject.span.start


def _is_short(conditioner: Conditioner, subject: SubjectRows) -> bool:
    sets, _, repeats = conditioner.combination.shape
    return (
        sets == repeats == 1
        and conditioner.target in ("response", "curve")
        and max(subject.history_length, _new_length(subject)) <= _LONGEST
        and not conditioner.solver.is_low_rank(subject.history_length)
    )


def _stacks(subjects: list[SubjectRows]) -> Iterator[list[SubjectRows]]:
    """Group subjects whose histories are of like length, and lie in the same table."""
    if len(subjects) < _FEWEST:
        return
    stack: list[SubjectRows] = []
    most_new = 0
    for one in sorted(subjects, key=lambda one: (id(one.history), one.history_length)):
        most_new = max(most_new, _new_length(one))
        entries = len(stack) * one.history_length * (one.history_length + most_new)
        if stack and (entries > _STACK_ENTRIES or one.history is not stack[0].history):
            yield stack
            stack = []
            most_new = _new_length(one)
        stack.append(one)
    yield stack


class _Padded(NamedTuple):
    """Some rows of each subject. The padding repeats a subject's last row, or else row 0."""

    points: Array  # (subjects, rows, columns)
    mean: Array  # the mean's design, likewise
    y: Array  # (subjects, rows)

    @classmethod
    def of(cls, conditioner: Conditioner, rows: Rows, spans: list[slice]) -> "_Padded":
        starts, stops = np.array([(span.start, span.stop) for span in spans]).T[:, :, None]
        places = np.minimum(starts + np.arange((stops - starts).max()), (stops - 1).clip(min=0))
        points = conditioner.space.points(rows, places.ravel())
        return cls(
            points.reshape(*places.shape, points.shape[1]), rows.mean[places], rows.y[places]
        )


def _condition(
    conditioner: Conditioner, rows: Rows, stack: list[SubjectRows]
) -> Iterator[ShortSubject]:
    """Condition a stack of subjects. The symbols are those of `conditioning.py`."""
    solver = conditioner.solver
    psi = conditioner.draws.psi
    to_coefficients = conditioner.space.design.to_coefficients
    old = _Padded.of(conditioner, stack[0].history, [one.history_span for one in stack])
    new = _Padded.of(conditioner, rows, [one.span for one in stack])
    lengths = [one.history_length for one in stack]

    def noise(padded: _Padded) -> Array:
        points = padded.points.reshape(padded.y.size, padded.points.shape[2])
        return solver.noise(psi, points).reshape(padded.y.shape)

    sigma = solver.between(psi, old.points[:, :, None], old.points[:, None])[0].copy()
    diagonal = np.arange(max(lengths))
    sigma[:, diagonal, diagonal] += noise(old)
    # L⁻¹ is zero in the padding, which so drops out of every product.
    root, _ = inverse_roots(sigma, lengths)
    residual = old.y - old.mean @ conditioner.beta
    white = root @ np.dstack([old.mean @ to_coefficients, residual])
    gain = solver.between(psi, new.points[:, :, None], old.points[:, None])[0] @ root.mT

    distance = np.sum(white[:, :, -1] ** 2, axis=1)
    loading = gain @ white + np.dstack([-new.mean @ to_coefficients, new.mean @ conditioner.beta])
    prior = solver.between(psi, new.points, new.points)[0]
    variance = np.maximum(prior - np.sum(gain**2, axis=2), 0)
    if conditioner.target == "response":
        variance += noise(new)
    weights = gain @ root
    for index, (one, length) in enumerate(zip(stack, lengths, strict=True)):
        own = (None, index, slice(_new_length(one)))
        yield ShortSubject(
            length=length,
            distance=distance[None, index : index + 1],
            loading=loading[own],
            variance=variance[own],
            history_weights=weights[own][:, :, :length],
        )
