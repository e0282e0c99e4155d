"""First guesses from the data alone: β, ψ, and a sample of the rows on which to try them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpfr_pm.families import StudentT
from hpfr_pm.likelihood.summaries import Summaries, Whitened
from hpfr_pm.mle.climbing.steps import beta_step
from hpfr_pm.mle.problem import Problem
from hpfr_pm.symbolic import Array

#: A sample's matrices hold about this many entries. It pays on a table of three times as many.
_SAMPLE_WORK = 25_000
#: It keeps enough subjects for their variance, and enough rows a mean column for β.
_SAMPLE_SUBJECTS, _ROWS_A_COLUMN = 12, 10
#: A longer subject is thinned in runs of three rows, which still show a short lengthscale.
_SAMPLE_LENGTH = 60
_GOLDEN = (np.sqrt(5) - 1) / 2
#: A subject with this many times the median mean square bends least squares so far that the
#: others' distances, found by moving β back from there, can be lost to rounding.
_WILD = 30
#: The noise's least starting share, beside 1 for each other variance: from less, it rises slowly.
LITTLE_NOISE = 0.02
#: The widest starts stay these factors inside a parameter's bounds, where the likelihood is flat.
_ABOVE_LOWER, _BELOW_UPPER = 10, 100
#: Further starts for a length lie about this far apart in its log, the width of a weak peak.
_APART = 0.5


def sample(problem: Problem) -> Problem | None:
    """Return a problem of some of the rows, if trying starts on all of them would be slow."""
    rows, columns = problem.space.design.rows, problem.mean.shape[1]
    if problem.plan.work < 3 * _SAMPLE_WORK:
        return None
    run = (np.arange(len(rows.code)) - rows.starts[rows.code]) // 3
    kept = (run * _GOLDEN) % 1 < (_SAMPLE_LENGTH / rows.counts)[rows.code]
    counts = np.bincount(rows.code, kept)
    share = max(_SAMPLE_WORK / (counts @ counts), _ROWS_A_COLUMN * columns / counts.sum())
    count = min(max(int(np.ceil(share * len(counts))), _SAMPLE_SUBJECTS), len(counts))
    # Evenly through the subjects by size of residual, so that labels and row order play no part.
    order = np.argsort(np.add.reduceat(problem.residual**2, rows.starts) / rows.counts)
    kept &= np.isin(rows.code, order[((np.arange(count) + 0.5) * len(counts) / count).astype(int)])
    if kept.mean() > 0.5:
        return None
    part = Problem.build(problem.space, problem.solver, problem.plan.backend, kept)
    # A sample says little of the shapes, and any heavy tail keeps outliers from choosing the start.
    family = StudentT(nu=10) if problem.family.parameters else problem.family
    return replace(part, family=family, penalty=problem.penalty)


def first_mean(problem: Problem) -> tuple[Array, float]:
    """Return a starting β and a size for Σ: least squares, with wild subjects weighted down."""
    counts, size = problem.plan.counts, problem.mean.shape[1]
    beta, starts = np.zeros(size), np.cumsum(counts) - counts
    squares = np.add.reduceat(problem.residual**2, starts) / counts
    typical = float(np.median(squares))
    if not problem.family.parameters or squares.max() < _WILD * typical:
        return beta, float(squares @ counts / counts.sum())
    columns = np.vstack([np.column_stack([problem.mean, problem.residual]), np.zeros(size + 1)])
    blocks = [(block.subjects, block.gather(columns)) for block, _ in problem.plan.tasks]
    plain = Summaries(np.zeros(len(counts)), Whitened(blocks), np.empty((len(counts), 0)), None)
    robust, none = replace(problem, family=StudentT(nu=1.0)), np.empty(0)
    state = robust.moved(plain, beta, np.ones(problem.space.form.size), none, beta, typical or 1.0)
    for _ in range(20):  # until the scale no longer halves
        state = beta_step(robust, state, rescale=False)
        change = float(np.median(state.distance / counts))
        if not 1e-30 < change < 0.5:
            break
        state = robust.step(state, scale=change)
    return state.beta, state.scale


def noise_share(problem: Problem, size: float) -> float:
    """Return the noise's share beside 1 for each other variance: less where curves are smooth."""
    steps = np.delete(np.diff(problem.residual), np.cumsum(problem.plan.counts)[:-1] - 1)
    # A step from one row to the next holds the noise twice, and whatever else moves.
    most = steps @ steps / (2 * len(steps) * size) if len(steps) else 1.0
    others = max(int(np.count_nonzero(problem.space.degrees)) - 1, 1)
    return float(np.clip(others * most / max(1 - most, 1e-3), LITTLE_NOISE, 1))


def covariance(problem: Problem, size: float, values: Array, noise: float, main: int = -1) -> Array:
    """Return ψ with these `values` where it holds no variance, and `size` shared among the rest.

    Each variance has a share of 1, and the noise of `noise`. That at `main` has nearly all.
    """
    form, degrees = problem.space.form, problem.space.degrees
    shares = np.append(degrees[:-1] > 0, noise)
    shares[form.effects] = [i == j for i, j in form.entries]
    if main >= 0:
        shares[main] = 1 / LITTLE_NOISE
    shares *= size / shares.sum()
    bare = np.where(degrees > 0, 0.0, values)
    base, psi = problem.level(bare), np.append(bare[:-1], shares[-1])
    for index in np.flatnonzero(shares[:-1]):
        unit = problem.level(np.where(np.arange(len(psi)) == index, 1.0, bare)) - base
        psi[index] = (shares[index] / unit) ** degrees[index] if unit > 0 else 0
    return psi


def kernel_values(problem: Problem, places: Sequence[float] | None = None) -> Array:
    """Return rows like ψ, of ones but for the lengths and periods, which are at these `places`.

    From 0 to 1 runs through a parameter's own starts, the default; −1 and 2 are near its bounds.
    """
    searched, usual = np.flatnonzero(problem.searched), places is None
    if not len(searched):
        return np.ones((1, len(problem.searched)))
    count = max(len(problem.parameters[index].starts) for index in searched)
    table = np.tile(np.linspace(0, 1, count) if places is None else places, (len(searched), 1)).T
    if len(searched) > 1 and len(table) > 1:
        # Beside the diagonal, a lattice that spreads evenly over the combinations.
        steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])[np.arange(len(searched)) % 8]
        order = np.arange(3 * len(searched) + (count if count > 4 else 0)) + 100 * (not usual)
        lattice = (0.5 + np.outer(order, steps)) % 1
        table = np.vstack([table, table.min() + np.ptp(table) * lattice])
    result = np.ones((len(table), len(problem.searched)))
    for index, place in zip(searched, table.T, strict=True):
        p = problem.parameters[index]
        logs = np.log([p.lower * _ABOVE_LOWER, *sorted(p.starts), p.upper / _BELOW_UPPER])
        knots = [-1, *np.linspace(0, 1, len(p.starts)), 2]
        result[:, index] = np.exp(np.interp(place, knots, logs))
    if len(searched) > 1 or usual:
        return result
    logs = np.log(result[:, searched[0]] / result[0, searched[0]])
    return result[np.unique(np.round(logs / _APART), return_index=True)[1]]
