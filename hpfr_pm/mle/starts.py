"""Starting values."""

from dataclasses import replace

import numpy as np

from hpfr_pm.families import StudentT
from hpfr_pm.likelihood.summaries import Summaries, Whitened
from hpfr_pm.mle.problem import Problem
from hpfr_pm.mle.steps import beta_step
from hpfr_pm.symbolic import Array

#: Starts are screened on a sample whose matrices hold about this many entries.
_SAMPLE_WORK = 25_000
SAMPLED_FROM = 3 * _SAMPLE_WORK
_SAMPLE_LENGTH = 60
_SCREENING = StudentT(nu=10)
_GOLDEN = (np.sqrt(5) - 1) / 2


def sample(problem: Problem) -> Problem | None:
    """Return a problem of some of the rows, if screening starts on all of them would be slow."""
    rows, columns = problem.space.design.rows, problem.mean.shape[1]
    if problem.plan.work < SAMPLED_FROM:
        return None
    # Long subjects are thinned in runs of three rows, which still show a short lengthscale.
    run = (np.arange(len(rows.code)) - rows.starts[rows.code]) // 3
    kept = (run * _GOLDEN) % 1 < (_SAMPLE_LENGTH / rows.counts)[rows.code]
    counts = np.bincount(rows.code, kept)
    share = max(_SAMPLE_WORK / (counts @ counts), 10 * columns / counts.sum(), 12 / len(counts))
    count = min(int(np.ceil(share * len(counts))), len(counts))
    # Evenly through the subjects by size of residual, so that labels and row order play no part.
    order = np.argsort(np.add.reduceat(problem.residual**2, rows.starts) / rows.counts)
    kept &= np.isin(rows.code, order[((np.arange(count) + 0.5) * len(counts) / count).astype(int)])
    if kept.mean() > 0.5:
        return None
    part = Problem.build(problem.space, problem.solver, problem.plan.backend, kept)
    # A sample says little of the shapes, and any heavy tail keeps outliers from choosing the start.
    family = _SCREENING if problem.family.parameters else problem.family
    return replace(part, family=family, penalty=problem.penalty)


def first_mean(problem: Problem) -> tuple[Array, float]:
    """Return a starting β and a size for Σ: least squares, with wild subjects weighted down."""
    counts, size = problem.plan.counts, problem.mean.shape[1]
    beta, starts = np.zeros(size), np.cumsum(counts) - counts
    squares = np.add.reduceat(problem.residual**2, starts) / counts
    typical = float(np.median(squares))
    heavy = bool(problem.family.parameters)
    if not heavy or squares.max() < 30 * typical:
        return beta, float(squares @ counts / counts.sum())
    columns = np.vstack([np.column_stack([problem.mean, problem.residual]), np.zeros(size + 1)])
    blocks = [(block.subjects, block.gather(columns)) for block, _ in problem.plan.tasks]
    plain = Summaries(np.zeros(len(counts)), Whitened(blocks), np.empty((len(counts), 0)), None)
    robust, none = replace(problem, family=StudentT(nu=1.0)), np.empty(0)
    state = robust.moved(plain, beta, np.ones(problem.space.form.size), none, beta, typical or 1.0)
    for _ in range(20):
        state = beta_step(robust, state, rescale=False)
        change = float(np.median(state.distance / counts))
        if not 1e-30 < change < 0.5:
            break
        state = robust.step(state, scale=change)
    return state.beta, state.scale


def covariance_starts(problem: Problem, size: float, thorough: bool) -> list[Array]:
    """List starts for ψ: the usual few, or with `thorough` many others."""
    values, even = _kernel_values(problem, thorough), np.ones(problem.space.form.size)
    first = even if thorough else np.append(even[:-1], _noise_share(problem, size))
    pairs = [(value, first) for value in values]
    if thorough:
        # Also let each variance in turn carry almost everything.
        usual = _kernel_values(problem, False)
        for index in np.flatnonzero(problem.space.degrees > 0):
            shares = np.where(np.arange(len(even)) == index, 50.0, 1.0)
            pairs += [(value, shares) for value in usual[:: max(1, len(usual) // 2)]]
        pairs += [(short, np.append(even[:-1], 0.02)) for short in _shortest(problem)]
    result = [_covariance_start(problem, size, *pair) for pair in pairs]
    form = problem.space.form
    for sign in (-1, 1) if thorough and form.full else ():  # and strongly correlated effects
        psi = _covariance_start(problem, size, values[0], even)
        for at, (i, j) in enumerate(form.entries, len(form.slots)):
            psi[at] = result[0][len(form.slots)] * (0.3 * (i == j) + (j == 0) * sign**i)
        result.append(psi)
    return result


def _noise_share(problem: Problem, size: float) -> float:
    """Return the noise's share beside 1 for each other variance: less where curves are smooth."""
    within = np.ones(len(problem.residual), bool)
    within[np.cumsum(problem.plan.counts) - 1] = False
    steps = np.diff(problem.residual)[within[:-1]]
    # A step from one row to the next holds the noise twice, and whatever else moves.
    most = steps @ steps / (2 * len(steps) * size) if len(steps) else 1.0
    others = max(int(np.count_nonzero(problem.space.degrees)) - 1, 1)
    return float(np.clip(others * most / max(1 - most, 1e-3), 0.02, 1))


def other_lengths(problem: Problem, psi: Array) -> list[Array]:
    """List copies of ψ with the same variances, and every other start for the rest."""
    values = [*_kernel_values(problem, False), *_kernel_values(problem, True), *_shortest(problem)]
    return (
        [np.where(problem.space.degrees > 0, psi, value) for value in values]
        if problem.space.spacing
        else []
    )


def _shortest(problem: Problem) -> list[Array]:
    """List lengths near the smallest gap: the closest rows alone may tell them from noise."""
    parameters = problem.parameters[: problem.space.form.size]
    multiples = (20, 80) if any(parameter.starts for parameter in parameters) else ()
    return [
        np.array([times * p.lower if p.starts else 1.0 for p in parameters]) for times in multiples
    ]


def _covariance_start(problem: Problem, size: float, values: Array, shares: Array) -> Array:
    """Return a ψ with these kernel `values`, and `shares` of `size` for the variances and noise.

    Both have an entry for each of ψ's. An entry of `values` counts where it is no variance.
    """
    space = problem.space
    scaled = space.degrees > 0
    psi = np.where(scaled, 0.0, values)
    base, result = problem.level(psi), psi.copy()
    diagonal = dict(enumerate((i == j for i, j in space.form.entries), len(space.form.slots)))
    counted = scaled & np.array([diagonal.get(index, True) for index in range(len(psi))])
    shares = shares / shares[counted].sum()
    for index in np.flatnonzero(counted[:-1]):
        unit = problem.level(np.where(np.arange(len(psi)) == index, 1.0, psi)) - base
        result[index] = (size * shares[index] / unit) ** space.degrees[index] if unit > 0 else 0
    result[-1] = size * shares[-1]
    return result


def _kernel_values(problem: Problem, thorough: bool) -> list[Array]:
    """List starts for ψ's entries other than variances: a few, or those between and beyond."""
    parameters = problem.parameters[: problem.space.form.size]
    searched = [index for index, parameter in enumerate(parameters) if parameter.starts]
    if not searched:
        return [np.ones(len(parameters))]
    count = max(len(parameters[index].starts) for index in searched)
    places = np.linspace(0, 1, count)
    if thorough:
        places = np.append((places[1:] + places[:-1]) / 2, [-0.15, -0.35, -0.7, 1.2, 1.6])
    table = np.tile(places[:, None], len(searched))
    if len(searched) > 1:
        # Beside the diagonal, a lattice that spreads evenly over the combinations.
        steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])[np.arange(len(searched)) % 8]
        order = np.arange(3 * len(searched) + (count if count > 4 else 0)) + 100 * thorough
        table = np.vstack([table, (0.5 + order[:, None] * steps) % 1])
    result = np.ones((len(table), len(parameters)))
    for index, place in zip(searched, table.T, strict=True):
        parameter = parameters[index]
        logs = np.log(parameter.starts)
        inside = np.interp(place, np.linspace(0, 1, len(logs)), logs)
        beyond = (place - np.clip(place, 0, 1)) * np.clip(logs[-1] - logs[0], -4, 4)
        result[:, index] = np.clip(np.exp(inside + beyond), parameter.lower, parameter.upper)
    return list(result)
