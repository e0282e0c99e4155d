"""The function that ECME maximises, and a point on it.

A subject with n rows, residuals e and distance d = e′Σ⁻¹e has the log-likelihood

    g(d, n) − ½ log|Σ| − (n/2) log 2π,

where g is the family's `log_term`. Factorising Σ is the costly part. It yields all products
Z′Σ⁻¹Z, where Z holds the mean's columns A, the residuals e, and a column ∂Σ Σ⁻¹e for each entry of
ψ. From those, the likelihood at any other β, shapes or multiple of Σ follows at almost no cost.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hpfr_pm.families import Family
from hpfr_pm.families.base import Terms
from hpfr_pm.likelihood.covariance import linked
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.plan import Plan
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.likelihood.summaries import Summaries
from hpfr_pm.parameter import Parameter, Ranges
from hpfr_pm.symbolic import Array, Compiled

#: The noise variance stays above this share of a row's whole variance, so that Σ factorises.
NOISE_FLOOR = 1e-10
#: With more matrix entries than this, factorising outweighs the other steps.
_LARGE = 50_000
#: Those other steps cost about as much as this many entries for each subject.
_LARGE_A_SUBJECT = 500
#: The size of Σ is read on this many rows. A prime does not keep step with a schedule of visits.
_PROBE_ROWS = 97
#: An entry below this share of its column's largest is a zero, but for rounding.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Penalty:
    """½ |rows β + shift|², which is subtracted from the log-likelihood. β is the working one."""

    rows: Array
    shift: Array

    @cached_property
    def matrix(self) -> Array:
        """The second derivative."""
        return self.rows.T @ self.rows

    def value(self, beta: Array) -> float:
        """Return the penalty."""
        return float(np.sum((self.rows @ beta + self.shift) ** 2) / 2)

    def gradient(self, beta: Array) -> Array:
        """Return the first derivative."""
        return self.rows.T @ (self.rows @ beta + self.shift)


@dataclass(frozen=True)
class State:
    """Parameters, with the factorisation from which the likelihood there follows.

    The factorisation was made at (`beta − shift`, Σ / `scale`). The steps in β, scale and shape
    move on from it without making another.
    """

    beta: Array
    psi: Array
    shape: Array
    objective: float  # the log-likelihood, less any penalty
    distance: Array
    terms: Terms  # g and its derivatives, by subject
    products: Array  # Z′Σ⁻¹e by subject, at the factorisation's scale
    summaries: Summaries
    shift: Array
    scale: float

    @property
    def working(self) -> Array:
        """The working vector."""
        return np.concatenate([self.beta, self.psi, self.shape])

    @property
    def weight(self) -> Array:
        """Each subject's E[r | y], which is the E-step."""
        return self.terms.weight


@dataclass(frozen=True)
class Problem:
    """Data, a family and perhaps a penalty: a log-likelihood in the working parameters."""

    space: ParameterSpace
    solver: Solver
    plan: Plan
    probe: Array  # (columns, a few points), on which the size of Σ is read
    mean: Array  # A, with orthonormal columns
    residual: Array  # from least squares
    family: Family
    penalty: Penalty | None = None

    @classmethod
    def build(
        cls, space: ParameterSpace, solver: Solver, backend: str = "auto", kept: Array | None = None
    ) -> "Problem":
        """Set up all rows, or those that a mask keeps."""
        rows = space.design.rows
        mean = space.design.whitened_mean
        residual = space.design.residual
        if kept is not None:
            rows = rows.take(kept)
            mean = mean[kept]
            residual = residual[kept]
        points = space.points(rows)
        probed = _probed_rows(points[:, space.form.random_columns])
        plan = Plan(solver, rows, points, backend)
        return cls(space, solver, plan, points[probed].T.copy(), mean, residual, space.family)

    @cached_property
    def lengths(self) -> Array:
        """Each subject's n."""
        return self.plan.counts.astype(float)

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The entries of ψ, then the free shapes."""
        return self.space.parameters[: self.space.form.size + len(self.family.free)]

    @cached_property
    def ranges(self) -> Ranges:
        """The ranges of `parameters`."""
        return Ranges.of(self.parameters)

    @property
    def shapes(self) -> list[Parameter]:
        """The free shapes."""
        return self.parameters[self.space.form.size :]

    @cached_property
    def searched(self) -> Array:
        """Marks in ψ the lengths and periods, in which the likelihood may have several peaks."""
        return np.array([bool(p.starts) for p in self.parameters[: self.space.form.size]])

    @cached_property
    def kernel_variances(self) -> Array:
        """Marks in ψ the kernel's variances."""
        form = self.space.form
        marks = np.zeros(form.size, dtype=bool)
        marks[form.blocks["kernel"]] = [slot.role == "variance" for slot in form.slots]
        return marks

    @cached_property
    def has_broad_peaks(self) -> bool:
        """Whether the kernel is rough, so that the likelihood changes slowly with its one length.

        A family with two shapes has peaks of its own, which more starts help to find.
        """
        rough = getattr(self.space.form.kernel, "smoothness", None) == 0.5
        return bool(rough and self.searched.sum() == 1 and len(self.shapes) < 2)

    @property
    def is_large(self) -> bool:
        """Whether a factorisation costs many of the steps that need none."""
        return self.plan.work > _LARGE + _LARGE_A_SUBJECT * len(self.lengths)

    def least_scale(self, state: State) -> float:
        """Return the least multiple of Σ that keeps the noise variance in its range."""
        noise = self.space.form.noise_index
        return min(self.parameters[noise].lower / state.psi[noise], 1.0)

    def allowed_scale(self, state: State, scale: float) -> float:
        """Return the multiple of Σ that is nearest to `scale`, of those that the model allows."""
        return max(scale, self.least_scale(state)) if self.space.scalable else 1.0

    def level(self, psi: Array) -> float:
        """Return a typical row's variance without its noise: the mean of G's diagonal."""
        psi = psi.copy()
        psi[self.space.form.ratios] = 1  # The result is compared with φ, which S multiplies too.
        (value,) = self._diagonal(*psi)
        return float(np.add.reduce(value, None) / np.size(value))

    @cached_property
    def _diagonal(self) -> Compiled:
        return partial(linked(self.space.form, 0), *self.probe, *self.probe)

    def split(self, working: Array) -> tuple[Array, Array, Array]:
        """Split a working vector into β, ψ and the family's shapes."""
        start = self.mean.shape[1]
        stop = start + self.space.form.size
        return working[:start], working[start:stop], working[stop : start + len(self.parameters)]

    def penalty_at(self, beta: Array) -> float:
        """Return the penalty, which is zero where there is none."""
        return 0.0 if self.penalty is None else self.penalty.value(beta)

    def at(self, beta: Array, psi: Array, shape: Array, order: int) -> State:
        """Factorise, with derivatives up to `order`. Raises LinAlgError where Σ is singular."""
        summaries = self.plan.summarise(psi, self.mean, self.residual - self.mean @ beta, order)
        return self.moved(summaries, beta, psi, shape, np.zeros(len(beta)), 1.0)

    def moved(
        self,
        summaries: Summaries,
        beta: Array,
        psi: Array,
        shape: Array,
        shift: Array,
        scale: float,
    ) -> State:
        """Return the state at a β and a multiple of Σ other than the factorisation's."""
        # The new residual, e − A shift, is this combination of Z's columns.
        n_mean = len(shift)
        combination = np.zeros(summaries.products.width)
        combination[:n_mean] = -shift
        combination[n_mean] = 1
        products = summaries.products.times(combination)
        distance = np.maximum(products @ combination, 0) / scale

        terms = self.family.terms(distance, self.lengths, list(shape))
        log_determinant = len(self.residual) * np.log(2 * np.pi * scale) + summaries.total_logdet
        objective = float(terms.value.sum() - log_determinant / 2 - self.penalty_at(beta))
        if not math.isfinite(objective):
            objective = -np.inf
        return State(
            beta, psi, shape, objective, distance, terms, products, summaries, shift, scale
        )

    def step(
        self,
        state: State,
        beta: Array | float = 0.0,
        scale: float = 1.0,
        shape: Array | None = None,
    ) -> State:
        """Add to β, multiply Σ and replace the shape, with no new factorisation."""
        return self.moved(
            state.summaries,
            state.beta + beta,
            state.psi * scale**self.space.degrees,
            state.shape if shape is None else shape,
            state.shift + beta,
            state.scale * scale,
        )


def _probed_rows(effects: Array) -> Array:
    """Pick rows at even steps. A random effect that they all miss adds its own largest row."""
    probed = np.linspace(0, len(effects) - 1, min(len(effects), _PROBE_ROWS)).astype(int)
    sizes = np.abs(effects)
    missed = sizes[probed].max(axis=0) < _ROUNDING * sizes.max(axis=0)
    return np.append(probed, sizes.argmax(axis=0)[missed])
