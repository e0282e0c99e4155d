"""Bounds that keep the likelihood bounded, so that a maximum exists."""

from dataclasses import replace

import numpy as np

from hpfr_pm.design.design import Design
from hpfr_pm.parameter import Parameter

#: Student-t's least ν. The bound of any other family's degrees of freedom is the match of this one.
_LEAST_NU = 0.1
#: ν is kept this many times above the value at which the pole appears.
_MARGIN = 1.25
#: Noise with under this share of the responses' spread is at the limit of their precision.
_LEAST_NOISE_SHARE = 1e-8
#: A smaller singular value of the mean's orthonormal columns counts as zero.
_RANK_TOLERANCE = 1e-6


def least_noise(design: Design) -> float:
    """Return a noise variance that only a model which fits some rows exactly would go below."""
    y = design.rows.y
    spread = np.median(np.abs(y - np.median(y))) or np.std(y)
    return float(_LEAST_NOISE_SHARE * spread) ** 2


def least_nu(design: Design) -> float:
    """Return the least degrees of freedom that keep Student-t's likelihood clear of a pole.

    Suppose that the mean can pass through all k rows of m of the M subjects. As Σ shrinks to 0,
    Student-t's log-likelihood then grows without limit unless ν > k / (M − m).
    """
    rows = design.rows
    n_subjects = len(rows.counts)
    n_columns = design.whitened_mean.shape[1]
    has_nu = any(shape.kind == "tail" for shape in design.specification.family.free)
    # Neither k nor m can exceed the number of columns.
    if not has_nu or n_columns * _MARGIN < _LEAST_NU * (n_subjects - n_columns):
        return _LEAST_NU

    short = np.flatnonzero(rows.counts <= n_columns).tolist()
    matrices = [design.whitened_mean[rows.of(subject)] for subject in short]
    exact = [own for own in matrices if np.linalg.matrix_rank(own, _RANK_TOLERANCE) == len(own)]
    if not exact:
        return _LEAST_NU
    most_rows = np.linalg.matrix_rank(np.vstack(exact), _RANK_TOLERANCE)
    most_subjects = np.sum(np.cumsum(sorted(map(len, exact))) <= most_rows)
    return max(float(_MARGIN * most_rows / max(n_subjects - most_subjects, 1)), _LEAST_NU)


def bounded(shape: Parameter, nu: float) -> Parameter:
    """Keep a family's degrees of freedom above the match of Student-t's `nu`."""
    if shape.kind != "tail" or nu <= _LEAST_NU:
        return shape
    upper = shape.upper * _LEAST_NU / nu  # The working value is the reciprocal.
    starts = tuple(min(start, upper) for start in shape.starts)
    # This bound is a restriction of the model, and a fit that reaches it has a proper maximum.
    return replace(shape, upper=upper, starts=starts, caps=(True, False))
