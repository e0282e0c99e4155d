"""Bounds that keep the likelihood bounded, so that a maximum exists."""

from dataclasses import replace

import numpy as np

from hpfr_pm.design.design import Design
from hpfr_pm.parameter import Parameter

#: Student-t's least ν. Each tail parameter's own bound is the match of this one.
_LEAST_NU = 0.1
_MARGIN = 1.25


def least_noise(design: Design) -> float:
    """Return a noise variance that only a model which fits some rows exactly would go below."""
    y = design.rows.y
    return float(1e-8 * (np.median(np.abs(y - np.median(y))) or np.std(y))) ** 2


def bounded(shape: Parameter, design: Design) -> Parameter:
    """Keep degrees of freedom above the value at which the likelihood has a pole.

    Suppose that the mean can pass through all k rows of m of the M subjects. As Σ shrinks to 0,
    Student-t's log-likelihood then grows without limit unless ν > k / (M − m).
    """
    if shape.kind != "tail":
        return shape
    rows, columns = design.rows, design.whitened_mean.shape[1]
    if columns * _MARGIN < _LEAST_NU * (len(rows.counts) - columns):
        return shape
    few = np.flatnonzero(rows.counts <= columns).tolist()
    short = [design.whitened_mean[rows.of(at)] for at in few]
    exact = [own for own in short if np.linalg.matrix_rank(own, tol=1e-6) == len(own)]
    if not exact:
        return shape
    most_rows = np.linalg.matrix_rank(np.vstack(exact), tol=1e-6)
    most_subjects = np.sum(np.cumsum(sorted(map(len, exact))) <= most_rows)
    least = float(_MARGIN * most_rows / max(len(rows.counts) - most_subjects, 1))
    upper = shape.upper * _LEAST_NU / max(least, _LEAST_NU)
    return replace(shape, upper=upper, starts=tuple(min(start, upper) for start in shape.starts))
