"""Errors that hold when Σ is wrong: the CR2 sandwich, with its small-sample tests.

The method is that of Pustejovsky and Tipton (2018), on rows that are whitened and weighted as the
fit weighs them. Each cluster's rows are turned so that its block of the hat matrix is diagonal.
At most one row a coefficient is then left, and no matrix of rows by rows is ever needed.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hpfr_pm.design.rank import triangle
from hpfr_pm.errors import listed, warn
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.mle.problem import Problem
from hpfr_pm.mle.uncertainty.asymptotic import invert
from hpfr_pm.mle.uncertainty.mean_law import JointTest, MeanLaw
from hpfr_pm.symbolic import Array

#: A row with a leverage this close to 1 is fitted exactly, so its residual says nothing.
_EXACT = 1e-6
#: Such rows keep the model's variance. A result that owes more than this share to them is NaN.
_MOST_ASSUMED = 0.01
#: Residuals' covariances between clusters count among this many, those that matter most. The rest
#: would lower the degrees of freedom by a few, out of hundreds.
_PAIRED = 500
#: Rows, and combinations of β, handled at once.
_ROWS, _COLUMNS = 20_000, 128


class _Stack(NamedTuple):
    """Clusters of one size."""

    clusters: Array
    rows: Array  # (clusters, rows, coefficients); orthogonal within a cluster
    leverage: Array  # (clusters, rows): their squared lengths


class Sandwich(MeanLaw):
    """The covariance of β from the spread of the clusters' scores."""

    uses_t = True

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        self._design = design = problem.space.design
        cluster, size = design.clusters, problem.space.n_mean
        self._count = int(cluster.max()) + 1
        white, subject = _whitened(problem, estimate.working)
        shape = list(problem.space.split(estimate.working)[2])
        terms = problem.family.terms(estimate.distance, problem.lengths, shape)
        scores = _sums(white[:, :-1], white[:, -1], subject, len(cluster))
        white *= np.sqrt(terms.weight)[subject, None]
        prior = np.empty((0, size)) if problem.penalty is None else problem.penalty.rows
        gram = white[:, :-1].T @ white[:, :-1] + prior.T @ prior
        turn = np.linalg.inv(np.linalg.cholesky(gram)).T
        # A subject's weight falls as β moves away from it, which flattens the likelihood.
        turned = scores @ turn
        bread = np.eye(size) - 4 * (turned.T * terms.hessian[0, 0]) @ turned
        self._loading = design.to_coefficients @ turn @ invert(bread)
        scores = _sums(turned, terms.weight, cluster, self._count)
        self._stacks, exact, owners = [], [np.empty((0, size))], [np.empty(0, int)]
        for stack in _stacks(white[:, :-1], cluster[subject], turn):
            lost = stack.leverage > 1 - _EXACT
            exact.append(stack.rows[lost])
            owners.append(stack.clusters[np.nonzero(lost)[0]])
            stack.rows[lost], stack.leverage[lost] = 0, 0
            left = np.sqrt(1 - stack.leverage)[..., None]
            along = stack.rows @ scores[stack.clusters, :, None] / (left * (1 + left))
            scores[stack.clusters] += (stack.rows.mT @ along)[..., 0]  # times (1 − H)^−½
            self._stacks.append(stack)
        self._exact, self._owners = np.vstack(exact), np.concatenate(owners)
        # The penalty adds its prior's variance, which stands for the bias of smoothing.
        self._meat = triangle(np.vstack([scores, self._exact, prior @ turn])).T
        self.root = self._loading @ self._meat

    def errors(self, rows: Array, labels: Sequence[str]) -> Array:
        shares = (self._unit(rows) @ self._exact.T) ** 2
        assumed = shares.sum(axis=1) > _MOST_ASSUMED
        if assumed.any():
            self._warn_of_lone(
                [labels[at] for at in np.flatnonzero(assumed).tolist()], shares[assumed]
            )
        return np.where(assumed, np.nan, super().errors(rows, labels))

    def freedom(self, rows: Array) -> Array:
        unit = self._unit(rows)[:, :, None]
        parts = (self._freedom(unit[at : at + _COLUMNS]) for at in range(0, len(unit), _COLUMNS))
        return np.maximum(np.concatenate([np.empty(0), *parts]), 1)

    def test(self, rows: Array, estimates: Array, label: str) -> JointTest:
        """Take the covariance for a Wishart matrix, which gives Hotelling's test."""
        basis, upper = np.linalg.qr((rows @ self._loading).T)
        shares, size = (basis.T @ self._exact.T) ** 2, len(rows)
        if shares.sum() > _MOST_ASSUMED:
            self._warn_of_lone([label], shares)
            return JointTest(np.nan, np.nan, np.nan)
        (freedom,) = self._freedom(basis[None])
        if (denominator := freedom - size + 1) <= 0 or size >= self._count:
            warn(
                f"Too few clusters for a robust test of {label!r}, so it is NaN: it has {size} "
                f"coefficients, and the {self._count} levels of {self._name()!r} give only "
                f"{freedom:.1f} degrees of freedom. Use fewer knots, or test one contrast."
            )
            return JointTest(np.nan, np.nan, np.nan)
        z = np.linalg.lstsq(basis.T @ self._meat, np.linalg.solve(upper.T, estimates), 1e-7)[0]
        return JointTest(float(z @ z), float(z @ z) * denominator / freedom / size, denominator)

    def _unit(self, rows: Array) -> Array:
        loading = rows @ self._loading
        return loading / np.maximum(np.linalg.norm(loading, axis=1, keepdims=True), 1e-300)

    def _freedom(self, bases: Array) -> Array:
        """Return the Wishart degrees of freedom of orthonormal bases, (bases, β, size).

        They match the total variance of the estimated covariance's entries, under the model.
        """
        count, width, size = bases.shape
        total, pull = np.zeros(count), np.empty((self._count, count))
        flat = bases.transpose(1, 0, 2).reshape(width, -1)
        for clusters, rows, leverage in self._stacks:
            along = (rows @ flat).reshape(*leverage.shape, count, size).transpose(0, 2, 1, 3)
            total += _variance(along.mT @ along).sum(axis=0)
            pull[clusters] = np.vecdot(
                np.sum(along**2, axis=3), (leverage / (1 - leverage))[:, None]
            )
        for index, basis in enumerate(bases):
            chosen = np.zeros(self._count, bool)
            chosen[np.argsort(-pull[:, index])[:_PAIRED]] = True
            total[index] += self._between(basis, chosen)
        with np.errstate(divide="ignore"):
            return size * (size + 1) / total

    def _between(self, basis: Array, chosen: Array) -> float:
        """Add up the variance that pairs of different clusters bring."""
        parts, size = [], basis.shape[1]
        for clusters, rows, leverage in self._stacks:
            if (kept := chosen[clusters]).any():
                along = rows[kept] @ basis / np.sqrt(1 - leverage[kept])[..., None]
                parts.append(along.mT @ rows[kept])
        pulls = np.concatenate(parts)
        total, flat, step = 0.0, pulls.reshape(-1, len(basis)), max(_COLUMNS // size, 1)
        for at in range(0, len(pulls), step):
            some, rest = flat[at * size : (at + step) * size], flat[at * size :]
            cross = (some @ rest.T).reshape(-1, size, len(pulls) - at, size)
            total += 2 * np.triu(_variance(cross.transpose(0, 2, 1, 3)), 1).sum()
        return total

    def _name(self) -> str:
        return self._design.specification.cluster or self._design.subject

    def _warn_of_lone(self, labels: Sequence[str], shares: Array) -> None:
        design, rows = self._design, self._design.rows
        by_cluster = np.bincount(self._owners, shares.sum(axis=0))
        lone = np.flatnonzero(by_cluster > _MOST_ASSUMED * by_cluster.max())
        subjects = np.unique(design.clusters, return_index=True)[1][lone]
        names = rows.subjects[subjects]
        if design.specification.cluster is not None:
            names = design.data[self._name()].iloc[rows.position[rows.starts[subjects]]]
        unit = "subject" if design.specification.cluster is None else "cluster"
        warn(
            f"The robust error of {listed(dict.fromkeys(labels), 3)} is NaN: part of it rests on "
            f"one {unit} alone ({self._name()} {listed(names, 3)}, of {self._count}), as with an "
            f"arm of one {unit}, and that is too few to show a spread. Merge such a level with "
            "another, or use fewer knots."
        )


def _variance(blocks: Array) -> Array:
    """Return tr(P²) + tr(P)² for each matrix P on the last two axes."""
    return np.einsum("...ij,...ji", blocks, blocks) + np.einsum("...ii", blocks) ** 2


def _whitened(problem: Problem, working: Array) -> tuple[Array, Array]:
    """Return rows whose cross products are each subject's [A e]′Σ⁻¹[A e], and their subjects."""
    beta, psi, _ = problem.space.split(working)
    columns = np.zeros((len(problem.residual) + 1, len(beta) + 1))
    columns[:-1, :-1], columns[:-1, -1] = problem.mean, problem.residual - problem.mean @ beta
    parts, subjects = [], []
    for block, evaluate in problem.plan.tasks:
        with np.errstate(all="ignore"):
            white = evaluate(block, psi, columns, 0).white
        used = white.any(axis=2)
        parts.append(white[used])
        subjects.append(block.subjects[np.nonzero(used)[0]])
    del columns  # as large as A
    return np.concatenate(parts), np.concatenate(subjects)


def _sums(rows: Array, weight: Array, group: Array, count: int) -> Array:
    """Add up weighted rows by group."""
    from scipy import sparse

    return sparse.csr_array((weight, (group, np.arange(len(group)))), (count, len(group))) @ rows


def _stacks(white: Array, cluster: Array, turn: Array) -> Iterator[_Stack]:
    """Turn each cluster's rows to be orthogonal, through the smaller of its two Gram matrices."""
    order, sizes = np.argsort(cluster, kind="stable"), np.bincount(cluster)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]).tolist():
        alike = np.flatnonzero(sizes == size)
        for clusters in np.array_split(alike, min(1 + len(alike) * size // _ROWS, len(alike))):
            rows = white[order[starts[clusters, None] + np.arange(size)]] @ turn
            if size < len(turn):
                leverage, axes = _eigh(rows @ rows.mT)
                rows = axes.mT @ rows
            else:
                leverage, axes = _eigh(rows.mT @ rows)
                rows = axes.mT * np.sqrt(np.maximum(leverage, 0))[..., None]
            yield _Stack(clusters, rows, np.maximum(leverage, 0))


def _eigh(grams: Array) -> tuple[Array, Array]:
    """Decompose a stack. A balanced design's tied eigenvalues can defeat LAPACK's fast method."""
    try:
        return np.linalg.eigh(grams)
    except np.linalg.LinAlgError:
        roots, axes = zip(*(linalg.eigh(gram, driver="ev") for gram in grams), strict=True)
        return np.array(roots), np.array(axes)
