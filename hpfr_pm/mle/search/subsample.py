"""A sample of a large table's rows, on which starts can be tried cheaply."""

from dataclasses import replace

import numpy as np

from hpfr_pm.families import StudentT
from hpfr_pm.mle.problem import Problem

#: A sample's matrices hold about this many entries. It pays on a table with three times as many.
_WORK = 25_000
#: It keeps at least this many subjects, so that the variance between them shows.
_LEAST_SUBJECTS = 12
#: It keeps at least this many rows for each column of the mean.
_ROWS_A_COLUMN = 10
#: A longer subject is thinned to about this many rows.
_LONGEST = 60
#: Rows are kept in runs of this length, which still show a short lengthscale.
_RUN = 3
#: Multiples of this number, modulo 1, spread evenly and share no period with the data.
_GOLDEN_RATIO = (np.sqrt(5) - 1) / 2
#: A sample says little of the shapes. These degrees of freedom keep outliers from choosing a start.
_NU = 10


def subsample(problem: Problem) -> Problem | None:
    """Return a problem of some of the rows, if trying starts on all of them would be slow."""
    if problem.plan.work < 3 * _WORK:
        return None
    rows = problem.space.design.rows
    run = (np.arange(len(rows.code)) - rows.starts[rows.code]) // _RUN
    kept = (run * _GOLDEN_RATIO) % 1 < (_LONGEST / rows.counts)[rows.code]
    counts = np.bincount(rows.code, kept)

    share = max(_WORK / (counts @ counts), _ROWS_A_COLUMN * problem.mean.shape[1] / counts.sum())
    n_chosen = min(max(int(np.ceil(share * len(counts))), _LEAST_SUBJECTS), len(counts))
    # Subjects are taken evenly by the size of their residuals, so labels and order play no part.
    by_size = np.argsort(np.add.reduceat(problem.residual**2, rows.starts) / rows.counts)
    ranks = ((np.arange(n_chosen) + 0.5) * len(counts) / n_chosen).astype(int)
    kept &= np.isin(rows.code, by_size[ranks])
    if kept.mean() > 0.5:
        return None

    part = Problem.build(problem.space, problem.solver, problem.plan.backend, kept)
    family = StudentT(nu=_NU) if problem.family.parameters else problem.family
    return replace(part, family=family, penalty=problem.penalty)
