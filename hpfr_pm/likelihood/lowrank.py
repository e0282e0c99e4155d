"""The solver for Σ = a diagonal + VV′, linear in a subject's rows.

Without a kernel it is exact. With one, V holds the Nyström factor too. Every derivative of VV′ has
the form PF′ + FP′, with P and F tall and thin, so no n × n matrix is ever made.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from hpfr_pm.likelihood.blocks import Block
from hpfr_pm.likelihood.covariance import Covariance, Key, diagonal, keys, submodel, unscaled_noise
from hpfr_pm.likelihood.dense import matrices
from hpfr_pm.likelihood.history import FactorGain
from hpfr_pm.likelihood.score import Scale
from hpfr_pm.linalg import inner, inverse_roots
from hpfr_pm.symbolic import Array

#: Added to C(Z, Z), relative to its diagonal. It also keeps a zero variance off zero.
JITTER = 1e-9
#: Rows that `innovations` takes together: enough to pay for the calls to LAPACK.
_ROWS_AT_ONCE = 128
#: Stands in for a kernel's diagonal where that is zero, as a Brownian one's is at time 0.
_TINY = 1e-300
Pair = tuple[Array, Array]


@dataclass
class Expansion:
    """V, and the derivatives of VV′ with S held, as pairs (P, F). Pairs with one key add up."""

    factor: Array
    pairs: list[tuple[Key, Pair]]


def expand(
    form: Covariance,
    anchors: Array | None,
    points: Array,
    psi: Array,
    multiplier: Array,
    order: int = 0,
    effects_apart: bool = False,
) -> Expansion:
    """Expand SGS at points (columns, stack, rows). `multiplier` is S, with zeros in any padding."""
    effects = np.moveaxis(points[form.random_columns], 0, -1) * multiplier
    result = Expansion(effects @ form.effects_at(psi).root, [])
    if anchors is not None:
        kernel = _expand_kernel(form, anchors, points[: form.n_kernel], psi, order, multiplier)
        result = Expansion(np.concatenate([kernel.factor, result.factor], axis=2), kernel.pairs)
    if order and not effects_apart:
        # At unit vectors the shared graph returns B itself, and so its derivatives.
        linear = submodel(form, "random")
        unit = np.eye(form.n_random)
        found = matrices(linear.form, order, unit, unit, linear.psi(psi), 1)
        for key, matrix in zip(linear.whole_keys(keys(linear.form, order)), found, strict=True):
            if key:
                result.pairs.append((key, (effects @ matrix / 2, effects)))
    return result


def _expand_kernel(
    form: Covariance, anchors: Array, points: Array, psi: Array, order: int, multiplier: Array
) -> Expansion:
    """Expand Nyström's approximation, C(X, Z) C(Z, Z)⁻¹ C(Z, X), where Z are the anchors.

    With C(Z, Z) = LL′, its factor is F = C(X, Z) L⁻ᵀ. Write T for a derivative of C(X, Z) times
    L⁻ᵀ, and Q for F L⁻¹ times that derivative of C(Z, Z) times L⁻ᵀ. By the product rule, the
    derivative of FF′ is the pair (T − Q/2, F). A second derivative has one more pair, which is made
    of the two first derivatives' T − Q.
    """
    kernel = submodel(form, "kernel")
    values = _off_zero(kernel.form, anchors, np.array(kernel.psi(psi)))
    identity = np.eye(len(anchors))
    at_anchors = [
        matrix + JITTER * np.mean(np.diagonal(matrix[0])) * identity
        for matrix in matrices(kernel.form, order, anchors.T, anchors.T, values, 1)
    ]
    (root,), _ = inverse_roots(at_anchors[0], [len(anchors)])
    cross = matrices(kernel.form, order, points, anchors.T, values, points.shape[1])
    factor, *through_cross = (matrix @ root.T * multiplier for matrix in cross)
    through_anchors = [factor @ (root @ matrix[0] @ root.T) for matrix in at_anchors[1:]]

    result = Expansion(factor, [])
    differences = {}
    derivatives = kernel.whole_keys(keys(kernel.form, order)[1:])
    for key, t, q in zip(derivatives, through_cross, through_anchors, strict=True):
        result.pairs.append((key, (t - q / 2, factor)))
        if order == 2 and len(key) == 1:
            differences[key] = t - q
    for first, second in combinations_with_replacement(differences, 2):
        result.pairs.append((first + second, (differences[first], differences[second])))
    return result


def _off_zero(kernel: Covariance, anchors: Array, psi: Array) -> list[Array]:
    """Return the ψ of a kernel alone, with variances far enough from zero to factorise."""
    is_variance = np.zeros(kernel.size, bool)
    is_variance[kernel.blocks["kernel"]] = [slot.role == "variance" for slot in kernel.slots]
    (unit,) = matrices(kernel, 0, anchors.T, anchors.T, list(np.where(is_variance, 1.0, psi)), 1)
    floor = JITTER * psi[kernel.noise_index] / max(np.mean(np.diagonal(unit[0])), _TINY)
    return list(np.where(is_variance, np.maximum(psi, floor), psi))


class Spectrum:
    """Σ = R (φI + UU′) R for a stack, with R diagonal, and U = R⁻¹V rotated so that U′U is too.

    By Woodbury's identity, (φI + UU′)⁻¹ = (I − U (φI + U′U)⁻¹ U′) / φ, and that inner inverse is
    then a division.

    `variance` is φR², (stack, rows, 1) or less. `real` is 0 in the padding.
    """

    def __init__(self, factor: Array, variance: Array, noise: Array, real: Array) -> None:
        self.noise = np.reshape(noise, (-1, 1, 1))
        self.real = real
        #: R's diagonal.
        self.sd = np.sqrt(variance / self.noise)
        # Without weights or scales R is I, and each pass over the rows is worth saving.
        self.is_even = self.sd.shape[1] == 1 and bool(np.all(self.sd == 1))
        factor = self.standardised(factor)
        eigenvalues, self.rotation = np.linalg.eigh(factor.mT @ factor)
        self.factor = factor @ self.rotation
        #: The diagonal of φI + U′U.
        self.total = np.maximum(eigenvalues, 0)[:, :, None] + self.noise
        of_noise = np.sum(np.log(variance) * real, axis=(1, 2))
        self.logdet = of_noise + np.log(self.total / self.noise).sum(axis=(1, 2))

    def standardised(self, columns: Array) -> Array:
        """Return R⁻¹ columns."""
        return columns if self.is_even else columns / self.sd

    def regress(self, columns: Array) -> Pair:
        """Return the residuals and the coefficients of a ridge regression of R⁻¹ columns on U."""
        columns = self.standardised(columns)
        coefficients = self.factor.mT @ columns / self.total
        return columns - self.factor @ coefficients, coefficients

    def solve(self, columns: Array) -> Array:
        """Return Σ⁻¹ columns."""
        residuals, _ = self.regress(columns)
        return self.standardised(residuals / self.noise)

    def whiten(self, columns: Array) -> Array:
        """Return rows whose cross products are columns′ Σ⁻¹ columns, with no cancellation."""
        residuals, coefficients = self.regress(columns)
        return np.concatenate([residuals / np.sqrt(self.noise), coefficients], axis=1)

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of H = U (φI + U′U)⁻¹ U′, (stack, rows, 1)."""
        return self.factor**2 @ (1 / self.total)

    def trace(self, *diagonals: Array) -> Array:
        """Return tr(Σ⁻¹D) for one diagonal matrix, or tr(Σ⁻¹D Σ⁻¹E) for two.

        With d = D / φR² and e likewise, these are tr((I − H) d) and tr((I − H) d (I − H) e).
        """
        shares = [values / (self.noise * self.sd**2) for values in diagonals]
        product = math.prod(shares)
        power = len(shares)
        if np.shape(product)[1] == 1:
            # The diagonals are the same for all rows, so the eigenvalues of I − H are enough.
            ones = self.real.sum(axis=1) - self.total.shape[1]
            return np.ravel(product) * (ones + ((self.noise / self.total) ** power).sum(1))[:, 0]
        result = np.sum(product * (self.real - power * self.leverage), axis=(1, 2))
        if power == 1:
            return result
        left, right = (self.factor.mT @ (share * self.factor) / self.total for share in shares)
        return result + inner(left, right.mT)


class LowRankFactorisation(Spectrum):
    """A `Factorisation` of a block whose patterns are one, or one a subject."""

    def __init__(
        self,
        form: Covariance,
        anchors: Array | None,
        block: Block,
        psi: Array,
        order: int,
        explicit: list[int],
    ) -> None:
        self.scale = Scale.at(form, block.points, psi, order)
        self.n_explicit = len(explicit)
        multiplier = block.real * self.scale.value
        effects_apart = len(explicit) < form.size
        expansion = expand(form, anchors, block.points, psi, multiplier, order, effects_apart)
        noise = unscaled_noise(form, order, block.points[..., None], psi)
        noise = {key: values * self.scale.value**2 for key, values in noise.items()}
        variance = noise.pop(())
        super().__init__(expansion.factor, variance, psi[form.noise_index], block.real)
        for place, rate in self.scale.rates.items():
            expansion.pairs.append(((place,), (rate * expansion.factor, expansion.factor)))
            noise[place,] = 2 * rate * variance

        # First derivatives are listed with their place among the explicit parameters.
        self.pairs = [(explicit.index(k[0]), pair) for k, pair in expansion.pairs if len(k) == 1]
        self.diagonals = [(explicit.index(k[0]), d) for k, d in noise.items() if len(k) == 1]
        self.second_pairs = [(key, pair) for key, pair in expansion.pairs if len(key) == 2]
        self.second_diagonals = {key: values for key, values in noise.items() if len(key) == 2}
        self._solved: dict[int, Array] = {}

    def _solve_once(self, matrix: Array) -> Array:
        """Solve with one of the pairs' matrices. Many pairs share their F."""
        if id(matrix) not in self._solved:
            self._solved[id(matrix)] = self.solve(matrix)
        return self._solved[id(matrix)]

    def derivatives_times(self, columns: Array) -> Array:
        result = np.zeros((self.n_explicit, *columns.shape))
        for k, (p, f) in self.pairs:
            result[k] += p @ (f.mT @ columns) + f @ (p.mT @ columns)
        for k, values in self.diagonals:
            result[k] += values * columns
        return result.transpose(1, 2, 0, 3)

    def traces(self) -> Array:
        result = np.zeros((len(self.logdet), self.n_explicit))
        for k, (p, f) in self.pairs:
            result[:, k] += 2 * inner(p, self._solve_once(f))
        for k, values in self.diagonals:
            result[:, k] += self.trace(values)
        return result

    def fisher(self) -> Array:
        solve = self._solve_once
        # Each product of two terms is counted once, and the transpose then adds its twin.
        half = np.zeros((len(self.logdet), self.n_explicit, self.n_explicit))
        for at, (i, (p, f)) in enumerate(self.pairs):
            for j, (q, g) in self.pairs[: at + 1]:
                # This is half of tr(Σ⁻¹(PF′ + FP′) Σ⁻¹(QG′ + GQ′)).
                value = inner(p.mT @ solve(q), f.mT @ solve(g))
                value += inner(f.mT @ solve(q), p.mT @ solve(g))
                half[:, i, j] += value if i == j else 2 * value
            for j, values in self.diagonals:
                half[:, i, j] += 2 * inner(values * solve(p), solve(f))
        for (i, left), (j, right) in combinations_with_replacement(self.diagonals, 2):
            value = self.trace(left, right)
            half[:, i, j] += value / 2 if i == j else value
        return half + half.mT

    def second_traces(self) -> dict[Key, Array]:
        result: dict[Key, Array] = {
            key: self.trace(values) for key, values in self.second_diagonals.items()
        }
        for key, (p, f) in self.second_pairs:
            result[key] = result.get(key, 0) + 2 * inner(p, self._solve_once(f))
        return result

    def second_quadratics(self, columns: Array) -> dict[Key, Array]:
        result: dict[Key, Array] = {
            key: inner(columns, d * columns) for key, d in self.second_diagonals.items()
        }
        for key, (p, f) in self.second_pairs:
            result[key] = result.get(key, 0) + 2 * inner(p.mT @ columns, f.mT @ columns)
        return result


def factor_at(form: Covariance, anchors: Array | None, psi: Array, points: Array) -> Array:
    """Return V at some points, (draws, points, rank), for draws of ψ."""
    stack = points.T[:, None, :]
    return np.concatenate(
        [
            expand(form, anchors, stack, one, Scale.at(form, stack, one, 0).value).factor
            for one in psi
        ]
    )


class LowRankHistory(Spectrum):
    """A `History` that holds V."""

    def __init__(self, form: Covariance, anchors: Array | None, psi: Array, points: Array) -> None:
        self.form = form
        self.anchors = anchors
        self.psi = psi
        factor = factor_at(form, anchors, psi, points)
        variance = diagonal(form, "noise", 0, points.T[..., None], psi.T[..., None, None])[()]
        super().__init__(factor, variance, psi[:, form.noise_index], np.ones((1, len(points), 1)))

    def innovations(self, columns: Array) -> Array:
        """Whiten each stretch of rows given those before it.

        In units of the noise, the rows are Uz plus standard noise, and z is standard normal. The
        earlier rows bear on a stretch only through z's posterior, whose precision is I + U′U and
        whose mean is the inverse of that times U′columns, both over those rows.
        """
        sd = np.sqrt(self.noise)
        factor = self.factor / sd
        columns = self.standardised(columns) / sd
        rank = factor.shape[2]
        precision = np.eye(rank)
        score = np.zeros((rank, columns.shape[2]))
        result = np.empty(columns.shape)
        step = max(_ROWS_AT_ONCE, rank)
        for start in range(0, factor.shape[1], step):
            rows = slice(start, start + step)
            part = factor[:, rows]
            root = np.linalg.cholesky(precision)
            loading = np.linalg.solve(root, part.mT).mT
            error = columns[:, rows] - loading @ np.linalg.solve(root, score)
            error_root = np.linalg.cholesky(np.eye(part.shape[1]) + loading @ loading.mT)
            result[:, rows] = np.linalg.solve(error_root, error)
            precision = precision + part.mT @ part
            score = score + part.mT @ columns[:, rows]
        return result

    def precision_diagonal(self) -> Array:
        return ((1 - self.leverage) / (self.noise * self.sd**2))[:, :, 0]

    def gain(self, points: Array) -> FactorGain:
        """What the anchors miss of new points stays unexplained."""
        cross = (factor_at(self.form, self.anchors, self.psi, points) @ self.rotation).mT
        return FactorGain(cross, cross * np.sqrt(1 - self.noise / self.total))
