"""Changes of variable on which NUTS moves easily. They leave the model as it is."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from hpfr_pm.bayes.stacks import pm
from hpfr_pm.symbolic import Array, Tensor


class WhiteningTransform(pm.logprob.transforms.Transform):
    """The variable is centre + root × what the sampler holds, for an upper triangular root."""

    name = "whitened"

    def __init__(self, centre: Array, root: Array) -> None:
        self.centre = centre
        self.root = root

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        inverse = linalg.solve_triangular(self.root, np.eye(len(self.root)))
        return pt.dot(inverse, pt.flatten(value) - self.centre).reshape(value.shape)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        return (self.centre + pt.dot(self.root, pt.flatten(value))).reshape(value.shape)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.zeros_like(value) + np.log(np.diag(self.root)).mean()


class ShrinkageTransform(pm.logprob.transforms.Transform):
    """Standardises a N(0, sd²) variable by roughly its law given the data and that sd.

    If the data alone estimate it with the precision `information`, that law has the precision
    information + 1/sd², and the mean `weighted_estimate` over that. This removes the funnel between
    the variable and its sd, whether the data or the prior weigh more.
    """

    name = "shrunk"

    def __init__(self, information: Array, weighted_estimate: Array) -> None:
        self.information = information
        self.weighted_estimate = weighted_estimate

    def _precision(self, inputs: Any) -> Tensor:
        sd = inputs[-1]
        return self.information + sd**-2

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        precision = self._precision(inputs)
        return (value - self.weighted_estimate / precision) * pt.sqrt(precision)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        precision = self._precision(inputs)
        return self.weighted_estimate / precision + value / pt.sqrt(precision)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return -pt.log(self._precision(inputs)) / 2
