"""Exact, outlying and censored readings in the PyMC model. No other file here tells them apart.

The last two give each row that needs one a latent number, which completes the data: given those
numbers and r, a subject's completed responses are normal, as exact readings are.

That variable, `row_unit`, is a standard normal to PyMC, so that prior draws work. The density of
`y` takes that law out again, and puts the true one in. It is placed and scaled by the MLE, which
changes nothing but the sampler's speed.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from hpfr_pm.bayes.density import columns_of
from hpfr_pm.bayes.stacks import pm
from hpfr_pm.bayes.variables import Variables
from hpfr_pm.errors import DataError
from hpfr_pm.likelihood.covariance import CovarianceParameters
from hpfr_pm.likelihood.integrated import IntegratedLikelihood
from hpfr_pm.likelihood.parameter_space import ParameterSpace, points_in_data_units
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.observation.stack import Effort
from hpfr_pm.symbolic import Array, Tensor

#: The name of the rows' latent variable.
LATENT = "row_unit"
#: With outlying readings, the completed response keeps this share of the ordinary noise. With none,
#: a smooth curve's prior would be nearly singular; with all of it, a row's likelihood would be.
_KEPT_NOISE = 0.5


class ExactTerms:
    """The terms that exact readings add to the graph, which are none. The other kinds extend it.

    Rows are in the order of the model's table.

    Attributes
    ----------
    inputs : list of tensors
        What `y` depends on beside the mean, Σ and r. PyMC hands them back to the methods.
    signature : list of str
        Their dimensions.
    values : CovarianceParameters
        The parameters of the completed responses' Σ.
    """

    def __init__(self, space: ParameterSpace, values: CovarianceParameters) -> None:
        self.rows = space.design.rows
        self.to_table = np.argsort(self.rows.position)
        self.subject = self.rows.code[self.to_table]
        self.inputs: list[Tensor] = []
        self.signature: list[str] = []
        self.values = values

    def complete(self, y: Tensor, r: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Build the completed responses, and what is added to each subject's log density."""
        return y, 0.0

    def more_noise(self, inputs: Sequence[Tensor]) -> Tensor:
        """Build a draw of the noise that the completed responses lack, at r = 1."""
        return 0.0

    def _sum_by_subject(self, terms: Tensor, rows: Any = slice(None)) -> Tensor:
        return pt.inc_subtensor(pt.zeros(len(self.rows.counts))[self.subject[rows]], terms)


class CensoredTerms(ExactTerms):
    """The values beyond the limits are latent, as `y_censored`.

    A value lies unit × softplus(centre + w) beyond its limit, where w is the latent number. That is
    a logarithmic scale near the limit, and a linear one far from it.
    """

    def __init__(
        self,
        variables: Variables,
        space: ParameterSpace,
        values: CovarianceParameters,
        estimate: Estimate,
    ) -> None:
        super().__init__(space, values)
        expected = IntegratedLikelihood(space).expectations(estimate.working)
        self.censored = np.flatnonzero(self.rows.side[self.to_table])
        chosen = self.to_table[self.censored]
        self.side = self.rows.side[chosen]
        self.unit = expected.spread[chosen]
        gap = np.abs(expected.shift[chosen]) / self.unit
        self.centre = gap + np.log(-np.expm1(-gap))  # This inverts the softplus.
        variables.model.add_coords({"censored_row": self.censored})
        w = pm.Normal(LATENT, dims="censored_row")
        variables.latent.append(LATENT)
        self.inputs = [w]
        self.signature = ["(hidden)"]
        pm.Deterministic("y_censored", self.rows.y[chosen] + self._beyond(w), dims="censored_row")

    def _beyond(self, w: Tensor) -> Tensor:
        return self.side * self.unit * pt.softplus(self.centre + w)

    def complete(self, y: Tensor, r: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        (w,) = inputs
        log_jacobian = np.log(self.unit) - pt.softplus(-self.centre - w)
        log_normal = -(np.log(2 * np.pi) + w**2) / 2
        completed = pt.inc_subtensor(y[self.censored], self._beyond(w))
        return completed, self._sum_by_subject(log_jacobian - log_normal, self.censored)


class OutlyingTerms(ExactTerms):
    """Every completed response is latent. Given it and r, a reading is a mixture of two normals."""

    def __init__(
        self,
        variables: Variables,
        space: ParameterSpace,
        values: CovarianceParameters,
        estimate: Estimate,
    ) -> None:
        super().__init__(space, values._replace(noise=values.noise * _KEPT_NOISE))
        expected = IntegratedLikelihood(space).expectations(estimate.working)
        self.centre = (self.rows.y - expected.shift)[self.to_table]
        self.shift_variance = expected.spread[self.to_table] ** 2
        self.typical_r = expected.weight[self.subject]
        points = points_in_data_units(self.rows)[self.to_table]
        noise = space.form.noise(columns_of(points), values) + np.zeros(len(points))
        self.inputs = [pm.Normal(LATENT, dims="row"), noise]
        variables.latent.append(LATENT)
        for name in ("noise.share", "noise.inflation"):
            if name in space.fixed:
                self.inputs.append(pt.constant(space.fixed[name], dtype="float64"))
            else:
                self.inputs.append(variables.scalar(name))
        self.signature = ["(row)", "(row)", "()", "()"]

    def complete(self, y: Tensor, r: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        w, noise, share, inflation = inputs
        # This is about the sd of a completed response, given its reading.
        own_variance = _KEPT_NOISE * (1 - _KEPT_NOISE) * noise / self.typical_r
        unit = pt.sqrt(own_variance + self.shift_variance)
        completed = self.centre + unit * w
        variance = noise / r[self.subject]
        square = (y - completed) ** 2 / variance

        def log_density(multiple: Tensor) -> Tensor:
            return -(pt.log(multiple - _KEPT_NOISE) + square / (multiple - _KEPT_NOISE)) / 2

        ordinary = pt.log1p(-share) + log_density(np.float64(1))
        outlying = pt.log(share) + log_density(inflation)
        either = pt.maximum(ordinary, outlying) + pt.softplus(-pt.abs(ordinary - outlying))
        # The reading's density and w's normal law each hold a log 2π, and those cancel.
        terms = either - pt.log(variance) / 2 + pt.log(unit) + w**2 / 2
        return completed, self._sum_by_subject(terms)

    def more_noise(self, inputs: Sequence[Tensor]) -> Tensor:
        _, noise, share, inflation = inputs
        size = len(self.subject)
        multiple = pt.switch(pm.Uniform.dist(size=size) < share, inflation, 1.0)
        return pt.sqrt(noise * (multiple - _KEPT_NOISE)) * pm.Normal.dist(size=size)


def add_readings(
    variables: Variables,
    space: ParameterSpace,
    values: CovarianceParameters,
    fit: Callable[[], Estimate],
) -> ExactTerms:
    """Add the variables of a model's kind of readings."""
    if space.design.specification.observation.name == "outlying":
        return OutlyingTerms(variables, space, values, fit())
    if space.design.rows.side.any():
        return CensoredTerms(variables, space, values, fit())
    return ExactTerms(space, values)


def needs_r(space: ParameterSpace) -> bool:
    """Tell whether r must be a variable, because the graph cannot integrate it out."""
    return space.design.specification.observation.name == "outlying"


def shift_to_exact(space: ParameterSpace, working: Array) -> Array | float:
    """Draw what takes each response to a value that an exact reading could have had."""
    if space.design.specification.observation.closed_form:
        return 0.0
    return IntegratedLikelihood(space).drawn_shift(working)


def drawn_shifts(space: ParameterSpace, drawn: Mapping[str, Any], count: int) -> Array | None:
    """Return each censored row's drawn value less its limit, (draws, censored rows), if any.

    They are in the order of `design.rows`. `drawn` holds the posterior's variables.
    """
    rows = space.design.rows
    censored = np.flatnonzero(rows.side)
    if not len(censored):
        return None
    values = np.reshape(np.asarray(required(drawn, "y_censored")), (count, len(censored)))
    rank_in_table = np.argsort(np.argsort(rows.position[censored]))
    return values[:, rank_in_table] - rows.y[censored]


def with_drawn_values(y: Array, drawn: Mapping[str, Any]) -> Array:
    """Return the responses, in the table's order, with each limit replaced by one drawn value."""
    result = y.copy()
    if "y_censored" in drawn:
        values = drawn["y_censored"]
        result[values["censored_row"].to_numpy()] = values.to_numpy()[0, -1]
    return result


def required(drawn: Mapping[str, Any], name: str) -> Any:
    """Return a variable of some draws, or say that they lack it."""
    if name not in drawn:
        raise DataError(
            f"These draws lack {name!r}, a variable of this model. Sample a graph that was built "
            "on this model's to_pymc(), and keep all of its variables."
        )
    return drawn[name]


def integrated_log_likelihood(
    space: ParameterSpace, working: Array, tick: Callable[[], None]
) -> Array | None:
    """Return each subject's log-likelihood, (draws, subjects), with its latent rows integrated out.

    Exact readings have none, and get None. `tick` is called after each draw.
    """
    if space.design.specification.observation.closed_form:
        return None
    likelihood = IntegratedLikelihood(space)
    result = []
    for row in working:
        result.append(likelihood.evaluate(row, 0, Effort.FAIR).logliks)
        tick()
    return np.array(result)
