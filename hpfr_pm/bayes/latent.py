"""Each family's law of r, as PyMC variables."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from hpfr_pm.bayes.stacks import pm
from hpfr_pm.errors import DataError
from hpfr_pm.families import (
    Contaminated,
    ExponentialPower,
    Family,
    Normal,
    ScaleMixture,
    Slash,
    StudentT,
)
from hpfr_pm.symbolic import Tensor, in_float64

Shapes = dict[str, Tensor]


def _is_normal(family: Family) -> bool:
    return isinstance(family, Normal) or family == ExponentialPower(shape=2)


def law(family: Family, shapes: Shapes, count: int) -> Tensor:
    """Build `count` draws of r, outside any model."""
    if _is_normal(family):
        return pt.ones(count)
    if isinstance(family, StudentT):
        return pm.Gamma.dist(shapes["nu"] / 2, shapes["nu"] / 2, size=count)
    if isinstance(family, Slash):
        return pm.Beta.dist(shapes["nu"], 1.0, size=count)
    if isinstance(family, Contaminated):
        return pt.switch(pm.Bernoulli.dist(shapes["nu"], size=count), shapes["gamma"], 1.0)
    if not isinstance(family, ScaleMixture):
        raise DataError(f"{family!r} has no density of r. Make it a subclass of hp.ScaleMixture.")
    # Invert the distribution function, with each node's mass spread evenly over its cell.
    z, width = family.nodes(pt.zeros(1), pt.zeros(1), **shapes)
    height = family.log_scale_density(z, **shapes)
    mass = width * pt.exp(height - height.max())
    mass = pt.maximum(mass / mass.sum(), 1e-300)
    below = pm.Uniform.dist(size=(count, 1)) - (pt.cumsum(mass, axis=1) - mass)
    passed = pt.sum(width * pt.clip(below / mass, 0, 1), axis=1)
    return pt.clip(pt.exp(z[0, 0] - width[0, 0] / 2 + passed), *family.support)


def variable(family: Family, shapes: Shapes, count: int) -> Tensor:
    """Add `r` to the current model, over the `subject` dimension."""
    if _is_normal(family):
        return pm.Deterministic("r", pt.ones(count), dims="subject")
    if isinstance(family, Contaminated):
        wide = pm.Bernoulli("contaminated", shapes["nu"], dims="subject")
        return pm.Deterministic("r", pt.switch(wide, shapes["gamma"], 1.0), dims="subject")
    drawn = law(family, shapes, count)
    if isinstance(family, StudentT | Slash):
        return pm.modelcontext(None).register_rv(drawn, "r", dims=("subject",))
    assert isinstance(family, ScaleMixture)
    low, high = map(float, family.support)

    def named(values: Any) -> Shapes:
        return dict(zip(shapes, values, strict=False))

    @in_float64()
    def logp(r: Tensor, *values: Tensor) -> Tensor:
        density = family.log_scale_density(pt.log(r)[None], **named(values))[0] - pt.log(r)
        return pt.switch((r >= low) & (r <= high), density, -np.inf)

    return pm.CustomDist(
        "r",
        *shapes.values(),
        dist=lambda *values: law(family, named(values), count),
        logp=logp,
        support_point=lambda *_: pt.full(count, (low + high) / 2 if high < np.inf else low + 1),
        default_transform=pm.distributions.transforms.Interval(
            low, high if high < np.inf else None
        ),
        size=count,
        dims="subject",
    )
