"""The parameters of one model: their names, ranges, and the map between working and natural."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from hpfr_pm.design.design import Design
from hpfr_pm.design.rank import triangle
from hpfr_pm.design.rows import Rows
from hpfr_pm.errors import DataError, listed, nearest
from hpfr_pm.likelihood.covariance import Covariance
from hpfr_pm.likelihood.existence import bounded
from hpfr_pm.likelihood.ranges import NoiseVariance, kernel_parameter, log_slopes
from hpfr_pm.likelihood.row_statistics import RowStatistics, has_correlated_effects
from hpfr_pm.parameter import Parameter, consecutive
from hpfr_pm.symbolic import Array

#: The most covariance parameters that a fit takes. Its information has the square of this many
#: entries, and an unstructured covariance of 44 visits stays within it.
MOST_COVARIANCE_PARAMETERS = 1000
#: Up to this many are taken however few rows there are, since the fit is quick and says what the
#: data leave open.
_FEW_COVARIANCE_PARAMETERS = 100
#: The imaginary step of a complex-step derivative, as a share of the parameter. It can be so small
#: because nothing is subtracted.
_COMPLEX_STEP = 1e-20
#: A parameter of zero is taken to have this size.
_LEAST_SIZE = 1e-100
#: An eigenvalue of a correlation matrix that is below this is no rounding error.
_INDEFINITE = -1e-8


class Draws(NamedTuple):
    """Sets of working parameters, from the bootstrap or the posterior.

    Each ψ costs a factorisation, and a β almost nothing, so several β may go with one ψ.
    """

    beta: Array  # (sets, repeats, mean columns)
    psi: Array  # (sets, K)
    shape: Array  # (sets, the family's free shapes)
    observation: Array  # (sets, the observation model's free parameters)

    @property
    def working(self) -> Array:
        """The working vector of each set, with its first β."""
        return np.hstack([self.beta[:, 0], self.psi, self.shape, self.observation])


class ParameterSpace:
    """A model's parameters, in two forms of the same length and order.

    The *natural* vector is what users see, in the data's units. The *working* vector is what the
    optimiser moves. In it, β is measured from least squares on orthonormal columns, correlated
    random effects have a Cholesky factor, and the rest are as `Parameter` describes.

    Attributes
    ----------
    blocks : dict of slice
        The places of "mean", then of Σ's blocks, which make up ψ, then of "family" and of
        "observation". Saved files keep this order.
    names : list of str
        The natural parameters' names.
    parameters : list of Parameter
        The working parameters past the mean's.
    fixed : dict
        The shapes that the user fixed, by the names that they would have.
    degrees : array
        The power of c by which each entry of ψ grows when Σ becomes cΣ.
    scalable : bool
        Whether Σ can be rescaled as a whole. A fixed variance prevents it.
    """

    def __init__(self, design: Design, statistics: RowStatistics | None = None) -> None:
        statistics = statistics or RowStatistics.of(design)
        self.design = design
        self.statistics = statistics
        self.family = design.specification.family
        self.observation = design.specification.observation
        self.spacing = statistics.spacing
        self.to_effects = statistics.to_effects
        self.typical_weight = statistics.typical_weight or 1.0
        #: The parameters of S and of N, by their option.
        self.slopes = {option: log_slopes(option, design) for option in ("scale", "noise_scale")}
        self.form = Covariance(
            kernel=design.kernel,
            n_random=len(design.random_names),
            full=has_correlated_effects(design),
            n_scale=len(self.slopes["scale"]),
            n_noise_scale=len(self.slopes["noise_scale"]),
            weighted=statistics.typical_weight is not None,
        )
        #: The pairs of random effects that have a correlation.
        self.pairs = list(combinations(range(self.form.n_random), 2)) if self.form.full else []

        by_block = self._parameters_by_block()
        order = [*self.form.blocks, "family", "observation"]
        self.n_mean = len(design.mean.names)
        self.blocks = consecutive(mean=self.n_mean, **{name: len(by_block[name]) for name in order})
        self.psi = slice(self.n_mean, self.n_mean + self.form.size)
        self.shape = self.blocks["family"]
        self.random = self.blocks["random"]
        self.parameters = [parameter for name in order for parameter in by_block[name]]
        self.names = self._natural_names()

        self.fixed = {f"family.{name}": value for name, value in self.family.fixed.items()}
        self.fixed |= self.observation.fixed
        self.degrees = np.array([p.degree for p in self.parameters[: self.form.size]])
        slots = design.kernel.slots() if design.kernel else []
        self.scalable = all(slot.fixed is None for slot in slots if slot.role == "variance")

    def _parameters_by_block(self) -> dict[str, Sequence[Parameter]]:
        if self.form.full:
            random = [Parameter(f"factor{at}", "factor", -np.inf) for at in self.form.entries]
        else:
            random = [Parameter(name, "variance") for name in self._effect_names()]
        least_noise = self.statistics.least_noise
        noise = NoiseVariance("noise.variance", "noise", least_noise, weight=self.typical_weight)
        return {
            "kernel": [kernel_parameter(slot, self.spacing) for slot in self.form.slots],
            "random": random,
            **self.slopes,
            "noise": [noise],
            "family": [bounded(shape, self.statistics.least_nu) for shape in self.family.free],
            "observation": self.observation.free,
        }

    def _effect_names(self) -> list[str]:
        """Name the random effects' variances, and then their correlations."""
        terms = self.design.random_names
        variances = [f"random.variance[{term}]" for term in terms]
        return variances + [f"random.correlation[{terms[i]}, {terms[j]}]" for i, j in self.pairs]

    def _natural_names(self) -> list[str]:
        names = [*self.design.mean.names, *(parameter.name for parameter in self.parameters)]
        names[self.random] = self._effect_names()
        names[self.shape] = [f"family.{name}" for name in names[self.shape]]
        if len(set(names)) < len(names):
            raise DataError("A column has the name of one of the model's parameters. Rename it.")
        return names

    def refuse_too_many_parameters(self) -> None:
        """Refuse a covariance that is too large to fit, before anything is allocated for it."""
        size = self.form.size
        n_rows = self.design.n_rows
        if size <= min(max(n_rows, _FEW_COVARIANCE_PARAMETERS), MOST_COVARIANCE_PARAMETERS):
            return
        raise DataError(
            f"The covariance has {size:,} parameters for {n_rows:,} rows. The limit is "
            f"{MOST_COVARIANCE_PARAMETERS:,}, and no more than there are rows. If a factor is made "
            "from the actual time of each visit, make it from the scheduled visit instead. "
            "Otherwise use fewer random effects, or a kernel."
        )

    def points(self, rows: Rows, span: slice = slice(None)) -> Array:
        """Return the rows' points as the covariance graph reads them."""
        points = points_in_data_units(rows, span)
        points[:, self.form.random_columns] = rows.random[span] @ self.to_effects
        if self.form.weighted:
            points[:, -1] /= self.typical_weight  # A point ends with its weight.
        return points

    def effects_matrix(self, psi: Array) -> Array:
        """Return B̃, (..., terms, terms), from ψ with its entries along the last axis."""
        size = self.form.n_random
        rows, columns = np.array(self.form.entries, dtype=int).reshape(-1, 2).T
        matrix = np.zeros((*psi.shape[:-1], size, size), psi.dtype)
        matrix[..., rows, columns] = psi[..., self.form.effects]
        return matrix @ matrix.mT if self.form.full else matrix

    def natural(self, working: Array) -> Array:
        """Turn a working vector into the natural one. It may be complex, for derivatives."""
        result = working.copy()
        mean = self.blocks["mean"]
        result[mean] = self.design.offset + self.design.to_coefficients @ working[mean]
        for index, parameter in enumerate(self.parameters, self.n_mean):
            result[index] = parameter.natural(working[index])
        if self.form.full:
            result[self.random] = self.natural_effects(working[self.random])
        return result

    def natural_effects(self, entries: Array) -> Array:
        """Turn the Cholesky factor's entries, (..., entries), into variances and correlations."""
        size = self.form.n_random
        factor = np.zeros((*entries.shape[:-1], size, size), entries.dtype)
        factor[(..., *np.tril_indices(size))] = entries
        root = self.to_effects @ factor
        covariance = root @ root.mT
        variances = np.diagonal(covariance, axis1=-2, axis2=-1)
        sd = np.where(variances == 0, 1, np.sqrt(variances))
        first, second = np.triu_indices(size, 1)
        correlations = covariance[..., first, second] / sd[..., first] / sd[..., second]
        correlations.real = correlations.real.clip(-1, 1)  # Rounding can take ±1 just outside.
        return np.concatenate([variances, correlations], axis=-1)

    def jacobian(self, working: Array) -> Array:
        """Return ∂natural/∂working, by complex steps: f′(x) = Im f(x + ih) / h."""
        steps = _COMPLEX_STEP * np.maximum(np.abs(working), _LEAST_SIZE)
        result = np.zeros((len(working), len(working)))
        result[: self.n_mean, : self.n_mean] = self.design.to_coefficients
        for index, parameter in enumerate(self.parameters, self.n_mean):
            moved = parameter.natural(working[index] + 1j * steps[index])
            result[index, index] = moved.imag / steps[index]
        if self.form.full:
            own = steps[self.random]
            moved = self.natural_effects(working[self.random] + 1j * np.diag(own))
            result[self.random, self.random] = moved.imag.T / own
        return result

    def working(self, natural: Array) -> Array:
        """Invert `natural`."""
        result = natural.copy()
        mean = self.blocks["mean"]
        from_least_squares = natural[mean] - self.design.offset
        result[mean] = np.linalg.solve(self.design.to_coefficients, from_least_squares)
        for index, parameter in enumerate(self.parameters, self.n_mean):
            result[index] = parameter.working(natural[index])
        if self.form.full:
            result[self.random] = self.working_effects(natural[self.random])
        return result

    def working_effects(self, values: Array) -> Array:
        """Invert `natural_effects`."""
        size = self.form.n_random
        first, second = np.triu_indices(size, 1)
        correlation = np.eye(size)
        correlation[first, second] = correlation[second, first] = values[size:]
        eigenvalues, vectors = np.linalg.eigh(correlation)
        if eigenvalues[0] < _INDEFINITE:
            raise DataError("The random effects' correlations contradict each other.")
        # The factor comes from a root and its QR, which unlike Cholesky allow a singular matrix.
        root = np.sqrt(values[:size, None]) * vectors * np.sqrt(np.maximum(eigenvalues, 0))
        factor = triangle(np.linalg.solve(self.to_effects, root).T).T
        return factor[np.tril_indices(size)]

    def split(self, working: Array) -> tuple[Array, Array, Array]:
        """Split working vectors, along the last axis, into β, ψ and the family's shapes."""
        return working[..., : self.n_mean], working[..., self.psi], working[..., self.shape]

    def as_draws(self, working: Array) -> Draws:
        """Turn one working vector, or a row for each of several, into draws."""
        working = np.atleast_2d(working)
        beta, psi, shape = self.split(working)
        return Draws(beta[:, None, :], psi, shape, working[:, self.blocks["observation"]])

    def limits(self) -> Array:
        """Return each natural parameter's range, (parameters, 2)."""
        limits = [(-np.inf, np.inf)] * self.n_mean + [p.limits for p in self.parameters]
        limits[self.random] = [(0, np.inf)] * self.form.n_random + [(-1, 1)] * len(self.pairs)
        return np.array(limits, dtype=float).reshape(-1, 2)

    def read(self, params: Mapping[str, Any]) -> Array:
        """Check a mapping named like `fit.params`, and return its natural vector."""
        if not hasattr(params, "keys"):
            raise DataError(
                f"params must map names to values. The names: {listed(self.names, 40)}."
            )
        given = dict(params)
        for name, value in self.fixed.items():
            if given.pop(name, value) != value:
                raise DataError(f"This model fixes {name} at {value:g}. Leave it out.")
        for name in given:
            if name not in self.names:
                raise DataError(f"The model has no parameter {name!r}. {nearest(name, self.names)}")
        absent = [name for name in self.names if name not in given]
        if absent:
            raise DataError(f"params lacks {listed(absent, 12)}. Give a value for each.")
        vector = np.array([given[name] for name in self.names], dtype=float)
        self._check_ranges(vector)
        return vector

    def _check_ranges(self, natural: Array) -> None:
        low, high = self.limits().T
        may_be_zero = low < 0
        may_be_zero[self.n_mean :] |= [
            parameter.kind in ("variance", "ratio", "factor") for parameter in self.parameters
        ]
        inside = np.isfinite(natural) & (low <= natural) & (natural <= high)
        inside &= may_be_zero | (natural > 0)
        if not inside.all():
            at = int(inside.argmin())
            raise DataError(
                f"{self.names[at]} = {natural[at]:g} is outside its range, {low[at]:g} to "
                f"{high[at]:g}."
            )


def points_in_data_units(rows: Rows, span: slice = slice(None)) -> Array:
    """Return the points that go with B and φ as users see them, not as the optimiser does."""
    parts = rows.kernel, rows.random, rows.scale, rows.noise_scale, rows.weight
    return np.hstack([part[span] for part in parts], dtype=float)
