"""Pointwise intervals, joint draws and simultaneous bands, for all the subjects of a request."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from hpfr_pm.errors import DataError
from hpfr_pm.likelihood.solver import MOST_ROWS
from hpfr_pm.prediction.conditioning import Conditioner, Subject
from hpfr_pm.prediction.request import Request
from hpfr_pm.symbolic import Array

MOST_DRAWN = 250_000_000
_GOLDEN = (np.sqrt(5) - 1) / 2


class Moments(NamedTuple):
    """Conditional moments by row, averaged over the sets of parameters."""

    mean: Array
    variance: Array  # given r = 1
    distance: Array  # the d and n of the row's subject
    length: Array


def _batches(subject: Subject, span: slice) -> Iterator[slice]:
    step = subject.rows_at_once()
    return (slice(at, min(at + step, span.stop)) for at in range(span.start, span.stop, step))


def moments(conditioner: Conditioner, request: Request) -> Moments:
    """Condition every subject."""
    mean, variance, distance, length = result = np.empty((4, len(request.rows.code)))
    centre = conditioner.combination.mean(axis=2)[:, None, :]
    for span, history, rows in request.subjects():
        subject = Subject(conditioner, history, rows)
        distance[span], length[span] = subject.distance.mean(), subject.length
        for batch in _batches(subject, span):
            loading, variances = subject.marginal(request.rows, batch)
            mean[batch] = np.vecdot(loading, centre).mean(axis=0)
            variance[batch] = variances.mean(axis=0)
    return Moments(*result)


def _draw_scales(subject: Subject, repeats: int, rng: np.random.Generator) -> Array:
    """Draw r given the subject's data, (sets, repeats)."""
    conditioner = subject.conditioner
    distance = np.broadcast_to(subject.distance, (len(subject.distance), repeats))
    shape = list(conditioner.draws.shape.T[:, :, None])
    return np.maximum(conditioner.space.family.draw(rng, distance, subject.length, shape), 1e-200)


def lattice(seed: int, order: Array) -> Array:
    """Deal normals out in some order. Each is a fair draw, and any run of them is spread evenly."""
    z = np.empty(len(order))
    z[order] = _golden_normals(seed, len(order))
    return z


@lru_cache(maxsize=1)
def _golden_normals(seed: int, count: int) -> Array:
    shift = np.random.default_rng([seed, 1]).random()
    return special.ndtri(np.clip((shift + _GOLDEN * np.arange(count)) % 1, 1e-12, 1))


def summarise(draws: Array, level: float) -> Array:
    """Return the sd, lower and upper limit of each row of draws, which it sorts."""
    count = draws.shape[1]
    places = np.clip(np.array([1 - level, 1 + level]) / 2 * count - 0.5, 0, count - 1)
    below, above, share = np.floor(places).astype(int), np.ceil(places).astype(int), places % 1
    draws.sort(axis=1)
    square = np.vecdot(draws, draws) / count - draws.mean(axis=1) ** 2
    limits = draws[:, below] * (1 - share) + draws[:, above] * share
    return np.vstack([np.sqrt(np.maximum(square, 0)), limits.T])


def sampled(
    conditioner: Conditioner, request: Request, level: float, repeats: int, seed: int
) -> Array:
    """Return each row's sd, lower and upper limit, from draws of r and of the conditional GP.

    Every row meets the same random numbers, so its interval does not depend on what else was asked.
    """
    sets, width, _ = conditioner.combination.shape
    count = sets * repeats
    combination = np.empty((sets, width + 1, repeats))
    combination[:, :-1] = conditioner.combination
    result = np.empty((3, len(request.rows.code)))
    for span, history, rows in request.subjects():
        subject = Subject(conditioner, history, rows)
        scales = _draw_scales(subject, repeats, np.random.default_rng([seed, 2])).ravel()
        z = lattice(seed, np.argsort(scales + 1e-13 * scales * np.arange(count)))
        combination[:, -1] = (z / np.sqrt(scales)).reshape(sets, repeats)
        for batch in _batches(subject, span):
            loading, variance = subject.marginal(request.rows, batch)
            centre = loading[0, :, -1].copy()
            loading[:, :, -1] -= centre
            loading = np.concatenate([loading, np.sqrt(variance)[:, :, None]], axis=2)
            draws = np.empty((loading.shape[1], sets, repeats))
            np.matmul(loading, combination, out=draws.transpose(1, 0, 2))
            result[:, batch] = summarise(draws.reshape(-1, count), level)
            result[1:, batch] += centre
    return result


def refuse_large(n_draws: int, rows: int, longest: int = 0) -> None:
    """Refuse joint draws that would not fit in memory."""
    if n_draws * rows > MOST_DRAWN:
        raise DataError(
            f"{n_draws:,} draws would take {n_draws * rows * 8e-9:,.1f} GB; the "
            f"limit is {MOST_DRAWN:,} values. Lower n_draws, or ask for fewer rows at a time."
        )
    if longest > MOST_ROWS:
        raise DataError(
            f"A joint draw of {longest:,} rows of one subject is over the limit of {MOST_ROWS:,}. "
            "Use a coarser grid, or pointwise intervals from predict."
        )


def joint(
    conditioner: Conditioner, request: Request, repeats: int, seed: int, normal: bool, apart: bool
) -> Iterator[tuple[slice, Array]]:
    """Yield each subject's rows and its curves, (draws, rows).

    `normal` puts E[1/r] in the place of 1/r. `apart` makes subjects' random numbers independent.
    """
    for index, (span, history, rows) in enumerate(request.subjects()):
        rng = np.random.default_rng([seed, 3, index * apart])
        subject = Subject(conditioner, history, rows)
        spread = 1 / np.sqrt(_draw_scales(subject, repeats, rng))
        if normal:
            d, n = subject.distance[0, :1], np.array([float(subject.length)])
            inflation = conditioner.space.family.inverse_moment(
                d, n, list(conditioner.draws.shape[0])
            )
            refuse_infinite(inflation)
            spread[:] = np.sqrt(inflation)
        curves = subject.curves(request.rows, span, spread, rng)
        # Repeats outermost, so that the first few draws already span the sets.
        yield span, curves.transpose(1, 0, 2).reshape(-1, curves.shape[2])


def refuse_infinite(inflation: Array) -> None:
    """Refuse a normal approximation to a law with no variance."""
    if np.isinf(inflation).any():
        raise DataError(
            'interval="normal" needs a variance, but with tails this heavy (ν ≤ 2 for Student-t, '
            "ν ≤ 1 for slash) that of a subject with no history is infinite. Use "
            'interval="bootstrap" or "plugin", whose limits are finite.'
        )


def stretch(curves: Array, centre: Array, lower: Array, upper: Array, level: float) -> Array:
    """Widen pointwise limits by the one factor at which they hold `level` of the whole curves."""
    half = np.array([centre - lower, upper - centre])
    wide = half.min(axis=0) > 1e-9 * half.max()
    gaps = curves[:, wide] - centre[wide]
    worst = np.maximum(-gaps / half[0, wide], gaps / half[1, wide]).max(axis=1, initial=0)
    factor = max(float(np.quantile(worst, level)), 1.0) if wide.sum() > 1 else 1.0
    return centre + factor * half * [[-1], [1]]
