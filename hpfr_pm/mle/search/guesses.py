"""First guesses of β and ψ, from the data alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpfr_pm.design.design import Design
from hpfr_pm.families import StudentT
from hpfr_pm.likelihood.summaries import Summaries, WhitenedRows
from hpfr_pm.mle.climbing.steps import beta_step, first_shape
from hpfr_pm.mle.problem import Problem
from hpfr_pm.symbolic import Array

#: A subject with this many times the median mean square bends least squares so far that the
#: others' distances, found by moving β back from there, can be lost to rounding.
_WILD = 30
#: The most reweighting steps that take the first β away from such a subject.
_ROBUST_STEPS = 20
#: A median distance below this means that most subjects are fitted exactly.
_NO_DISTANCE = 1e-30
#: The noise's least starting share, beside 1 for each other variance. From less, it rises slowly.
LITTLE_NOISE = 0.02
#: An unstructured B can take over the noise. It starts with this share, which leaves B room.
_NOISE_BESIDE_UNSTRUCTURED = 1e-4
#: This share of the residuals' mean size is added to each, so that a zero has a logarithm.
_LEAST_RESIDUAL = 1e-6
#: A ratio of `scale` starts within this factor of 1, well short of its cap.
_MOST_FIRST_RATIO = 1e4
#: The shortest start is this many times a length's lower bound, where the likelihood is flat.
_ABOVE_LOWER = 10
#: The longest start is the upper bound over this number, for the same reason.
_BELOW_UPPER = 100
#: Further starts for a length lie about this far apart in its log, the width of a weak peak.
_APART = 0.5
#: Multiples of these irrational numbers, modulo 1, spread evenly over a cube.
_LATTICE_STEPS = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])
#: Further starts begin this far along that lattice, so that they differ from the usual ones.
_LATTICE_OFFSET = 100
#: A length has this many usual starts. A period has more, and so needs more of the lattice.
_STARTS_OF_A_LENGTH = 4


def first_guesses(problem: Problem) -> list[Array]:
    """Return the usual starts as working vectors, before any step has been taken from them."""
    beta, points = even_shares(problem, None)
    return [np.concatenate([beta, psi, first_shape(problem)]) for psi in points]


def even_shares(problem: Problem, places: Sequence[float] | None) -> tuple[Array, list[Array]]:
    """Return a first β, and for each place of the lengths a ψ that shares the variance evenly."""
    beta, size = first_mean(problem)
    noise = noise_share(problem, size)
    values = kernel_values(problem, places)
    if problem.space.form.n_scale:
        values[:, problem.space.form.blocks["scale"]] = scale_ratios(problem.space.design)
    return beta, [covariance(problem, size, row, noise) for row in values]


def scale_ratios(design: Design) -> Array:
    """Guess the ratios of `scale`, from a regression of the residuals' log sizes on its columns."""
    sizes = np.abs(design.residual)
    logs = np.log(sizes + _LEAST_RESIDUAL * sizes.mean())
    columns = design.rows.scale
    slopes = np.linalg.lstsq(columns - columns.mean(axis=0), logs)[0]
    return np.exp(slopes).clip(1 / _MOST_FIRST_RATIO, _MOST_FIRST_RATIO)


def first_mean(problem: Problem) -> tuple[Array, float]:
    """Return a starting β and a size for Σ: least squares, with wild subjects weighted down."""
    counts = problem.plan.counts
    beta = np.zeros(problem.mean.shape[1])  # The working β is measured from least squares.
    mean_squares = np.add.reduceat(problem.residual**2, np.cumsum(counts) - counts) / counts
    typical = float(np.median(mean_squares))
    if not problem.family.parameters or mean_squares.max() < _WILD * typical:
        return beta, float(mean_squares @ counts / counts.sum())

    # Fit Cauchy subjects whose Σ is a multiple of the identity, which needs no factorisation.
    cauchy = replace(problem, family=StudentT(nu=1.0))
    psi = np.ones(problem.space.form.size)
    state = cauchy.moved(_independent_rows(problem), beta, psi, np.empty(0), beta, typical or 1.0)
    for _ in range(_ROBUST_STEPS):
        state = beta_step(cauchy, state, rescale=False)
        change = float(np.median(state.distance / counts))
        if not _NO_DISTANCE < change < 0.5:
            break  # The scale no longer halves.
        state = cauchy.step(state, scale=change)
    return state.beta, state.scale


def _independent_rows(problem: Problem) -> Summaries:
    """Return what a factorisation would give if every Σ were the identity."""
    n_subjects = len(problem.lengths)
    # Blocks read their padding from a last row of zeros.
    columns = np.pad(np.column_stack([problem.mean, problem.residual]), ((0, 1), (0, 0)))
    blocks = [(block.subjects, block.gather(columns)) for block, _ in problem.plan.tasks]
    return Summaries(np.zeros(n_subjects), WhitenedRows(blocks), np.empty((n_subjects, 0)), None)


def noise_share(problem: Problem, size: float) -> float:
    """Return the noise's share beside 1 for each other variance: less where curves are smooth."""
    form = problem.space.form
    if form.full and form.has_many_effects and problem.plan.counts.max() <= form.n_random:
        return _NOISE_BESIDE_UNSTRUCTURED
    between_subjects = np.cumsum(problem.plan.counts)[:-1] - 1
    changes = np.delete(np.diff(problem.residual), between_subjects)
    if not len(changes):
        return 1.0
    # A change from one row to the next holds the noise twice, and whatever else moves.
    most = changes @ changes / (2 * len(changes) * size)
    if most >= 1:
        return 1.0
    other_variances = max(int(np.count_nonzero(problem.space.degrees)) - 1, 1)
    return float(np.clip(other_variances * most / (1 - most), LITTLE_NOISE, 1))


def covariance(
    problem: Problem, size: float, values: Array, noise: float, main: int | None = None
) -> Array:
    """Return a ψ in which a row's variance is `size`, and all else is as in `values`.

    Each variance has a share of 1, and the noise has the share `noise`. If `main` is given, the
    variance at that place in ψ has nearly all.
    """
    form = problem.space.form
    degrees = problem.space.degrees
    shares = (degrees > 0).astype(float)
    shares[form.noise_index] = noise
    shares[form.effects] = [row == column for row, column in form.entries]
    if main is not None:
        shares[main] = 1 / LITTLE_NOISE
    shares *= size / shares.sum()

    no_variances = np.where(degrees > 0, 0.0, values)
    fixed_level = problem.level(no_variances)
    psi = no_variances.copy()
    for index in np.flatnonzero(shares):
        if index == form.noise_index:
            psi[index] = shares[index]
            continue
        # Find how much of a row's variance this entry gives when it is 1.
        alone = no_variances.copy()
        alone[index] = 1.0
        unit = problem.level(alone) - fixed_level
        psi[index] = (shares[index] / unit) ** degrees[index] if unit > 0 else 0
    return psi


def kernel_values(problem: Problem, places: Sequence[float] | None = None) -> Array:
    """Return rows like ψ, of ones but for the lengths and periods, which are at these `places`.

    Places from 0 to 1 run through a parameter's own starts, which are the default. The places −1
    and 2 are near its bounds.
    """
    searched = np.flatnonzero(problem.searched)
    if not len(searched):
        return np.ones((1, problem.space.form.size))
    table = _combinations(problem, searched, places)
    result = np.ones((len(table), problem.space.form.size))
    for index, place in zip(searched, table.T, strict=True):
        parameter = problem.parameters[index]
        shortest = parameter.lower * _ABOVE_LOWER
        longest = parameter.upper / _BELOW_UPPER
        logs = np.log([shortest, *sorted(parameter.starts), longest])
        knots = [-1, *np.linspace(0, 1, len(parameter.starts)), 2]
        result[:, index] = np.exp(np.interp(place, knots, logs))
    if len(searched) > 1 or places is None:
        return result
    # Of lengths that lie close together, one is enough.
    logs = np.log(result[:, searched[0]] / result[0, searched[0]])
    return result[np.unique(np.round(logs / _APART), return_index=True)[1]]


def _combinations(problem: Problem, searched: Array, places: Sequence[float] | None) -> Array:
    """Return a place for each searched parameter, (starts, parameters).

    First all parameters take the same place. Then a lattice spreads over the other combinations.
    """
    count = max(len(problem.parameters[index].starts) for index in searched)
    table = np.tile(np.linspace(0, 1, count) if places is None else places, (len(searched), 1)).T
    if len(searched) == 1 or len(table) == 1:
        return table
    order = np.arange(3 * len(searched) + (count if count > _STARTS_OF_A_LENGTH else 0))
    if places is not None:
        order += _LATTICE_OFFSET
    lattice = (0.5 + np.outer(order, np.resize(_LATTICE_STEPS, len(searched)))) % 1
    return np.vstack([table, table.min() + np.ptp(table) * lattice])
