"""Outlying and censored readings in the PyMC model: a latent number for each row that needs one.

That variable, `row_unit`, is a standard normal to PyMC, so that prior draws work. The density of
`y` takes that law out again, and puts the true one in. It is placed and scaled by the MLE, which
changes nothing but the sampler's speed.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt

from hpfr_pm.bayes.stacks import pm
from hpfr_pm.bayes.variables import Variables
from hpfr_pm.likelihood.covariance import CovarianceParameters
from hpfr_pm.likelihood.integrated import IntegratedLikelihood
from hpfr_pm.likelihood.parameter_space import ParameterSpace, points_in_data_units
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.symbolic import Tensor

LATENT = "row_unit"
#: With outlying readings, the latent curve takes this share of the ordinary noise with it. With
#: none, a smooth curve's prior would be nearly singular; with all, a row's likelihood would be.
_IN_CURVE = 0.5


class Readings:
    """Ordinary readings, and the steps that the other kinds change.

    Attributes
    ----------
    inputs : list of tensors
        What `y` depends on, which PyMC hands back to the methods. Rows are in the table's order.
    signature : list of str
        Their dimensions.
    values : CovarianceParameters
        The parameters of the Σ that the completed responses have.
    """

    #: Whether r must be a variable.
    needs_r = False

    def __init__(self, space: ParameterSpace, values: CovarianceParameters) -> None:
        self.rows, self.order = space.design.rows, np.argsort(space.design.rows.position)
        self.inputs: list[Tensor] = []
        self.signature: list[str] = []
        self.values = values

    def complete(self, y: Tensor, r: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Build responses that are normal given r, and what else each subject's density holds."""
        return y, 0.0

    def more_noise(self, inputs: Sequence[Tensor]) -> Tensor:
        """Build a draw of the noise that Σ lacks, at r = 1."""
        return 0.0

    def _by_subject(self, terms: Tensor, rows: Tensor = slice(None)) -> Tensor:
        code = self.rows.code[self.order][rows]
        return pt.inc_subtensor(pt.zeros(len(self.rows.counts))[code], terms)


class Censored(Readings):
    """The values beyond the limits are latent, as `y_censored`."""

    def __init__(
        self,
        variables: Variables,
        space: ParameterSpace,
        values: CovarianceParameters,
        at: Estimate,
    ) -> None:
        super().__init__(space, values)
        found, side = (
            IntegratedLikelihood(space).expectations(at.working),
            self.rows.side[self.order],
        )
        self.hidden = np.flatnonzero(side)
        self.side, chosen = side[self.hidden], self.order[self.hidden]
        # Through a softplus, which is a logarithm near the limit and straight far from it.
        self.unit = found.spread[chosen]
        gap = np.abs(found.shift[chosen]) / self.unit
        self.centre = gap + np.log(-np.expm1(-gap))
        variables.model.add_coords({"censored_row": self.hidden})
        self.inputs, self.signature = [pm.Normal(LATENT, dims="censored_row")], ["(hidden)"]
        beyond = self._beyond(self.inputs[0])
        pm.Deterministic("y_censored", self.rows.y[chosen] + beyond, dims="censored_row")

    def _beyond(self, w: Tensor) -> Tensor:
        return self.side * self.unit * pt.softplus(self.centre + w)

    def complete(self, y: Tensor, r: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        (w,) = inputs
        stretch = np.log(self.unit * np.sqrt(2 * np.pi)) - pt.softplus(-self.centre - w) + w**2 / 2
        return pt.inc_subtensor(y[self.hidden], self._beyond(w)), self._by_subject(
            stretch, self.hidden
        )


class Outlying(Readings):
    """Each subject's curve is latent. Given it and r, a row is a mixture of two normals."""

    needs_r = True

    def __init__(
        self,
        variables: Variables,
        space: ParameterSpace,
        values: CovarianceParameters,
        at: Estimate,
    ) -> None:
        super().__init__(space, values._replace(noise=values.noise * _IN_CURVE))
        found, order = IntegratedLikelihood(space).expectations(at.working), self.order
        self.anchor, self.doubt = (self.rows.y - found.shift)[order], found.spread[order] ** 2
        self.typical = 1 / found.weight[self.rows.code[order]]
        columns = [
            pt.constant(column) for column in points_in_data_units(self.rows)[order].T.copy()
        ]
        self.inputs = [
            pm.Normal(LATENT, dims="row"),
            space.form.noise(columns, values) + 0 * self.doubt,
        ]
        for name in ("noise.share", "noise.inflation"):
            fixed = space.fixed.get(name)
            self.inputs.append(
                pt.constant(fixed, dtype="float64") if fixed else variables.add(name, [name], {})
            )
        self.signature = ["(row)", "(row)", "()", "()"]

    def complete(self, y: Tensor, r: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        w, noise, share, inflation = inputs
        unit = pt.sqrt(noise * self.typical / 4 + self.doubt)
        curve, variance = self.anchor + unit * w, noise / r[self.rows.code[self.order]]
        square = (y - curve) ** 2 / variance
        narrow, wide = (
            weight - (pt.log(times - _IN_CURVE) + square / (times - _IN_CURVE)) / 2
            for weight, times in ((pt.log1p(-share), np.float64(1)), (pt.log(share), inflation))
        )
        either = pt.maximum(narrow, wide) + pt.softplus(-pt.abs(narrow - wide))
        return curve, self._by_subject(either + pt.log(unit) - (pt.log(variance) - w**2) / 2)

    def more_noise(self, inputs: Sequence[Tensor]) -> Tensor:
        (_, noise, share, inflation), size = inputs, len(self.order)
        times = pt.switch(pm.Uniform.dist(size=size) < share, inflation, 1.0)
        return pt.sqrt(noise * (times - _IN_CURVE)) * pm.Normal.dist(size=size)


def readings(
    variables: Variables,
    space: ParameterSpace,
    values: CovarianceParameters,
    fit: Callable[[], Estimate],
) -> Readings:
    """Add the variables of a model's kind of readings."""
    if space.design.specification.noise is not None:
        return Outlying(variables, space, values, fit())
    if space.design.rows.side.any():
        return Censored(variables, space, values, fit())
    return Readings(space, values)
