"""The response `y` as an observed PyMC variable, whose log-probability has an entry a subject."""

from itertools import chain, islice
from typing import Any

import numpy as np
import pytensor.tensor as pt

from hpfr_pm.bayes.density import Sigma
from hpfr_pm.bayes.readings import ExactTerms
from hpfr_pm.bayes.stacks import pm
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.symbolic import Tensor, in_float64

#: A drawn r is held above this, so that a draw of the response stays finite.
_LEAST_R = 1e-200


def add_response(
    space: ParameterSpace,
    mean: Tensor,
    sigma: Sigma,
    sigma_parts: list[Tensor],
    readings: ExactTerms,
    shapes: dict[str, Tensor] | None,
    r: Tensor | None,
) -> None:
    """Add `y`. Its density is conditional on `r`, or if that is None has r integrated out.

    If the family's `shapes` are given, a draw of `y` takes a new r for each subject.
    """
    rows = space.design.rows
    n = rows.counts.astype(float)
    # PyMC passes a distribution's inputs back as one flat list, so `regroup` sorts them again.
    groups: dict[str, list[Tensor]] = {
        "sigma": sigma_parts,
        "readings": readings.inputs,
        "shapes": list((shapes or {}).values()),
        "r": [] if r is None else [r],
    }
    shape_names = list(shapes or {})
    sizes = {name: len(group) for name, group in groups.items()}
    r_is_given = r is not None
    r_is_new = shapes is not None

    def regroup(flat: tuple[Tensor, ...]) -> dict[str, Any]:
        remaining = iter(flat)
        given: dict[str, Any] = {
            name: list(islice(remaining, size)) for name, size in sizes.items()
        }
        given["shapes"] = dict(zip(shape_names, given["shapes"], strict=True))
        given["r"] = given["r"][0] if r_is_given else None
        return given

    @in_float64()  # PyMC calls it whenever the user asks for the density.
    def logp(y: Tensor, mean: Tensor, *flat: Tensor) -> Tensor:
        given = regroup(flat)
        completed, added = readings.complete(y, given["r"], given["readings"])
        logdet, d = sigma.solve(given["sigma"], completed - mean)
        logdet = pt.specify_shape(logdet, len(n))
        d = pt.specify_shape(d, len(n))
        if r_is_given:
            log_term = (n * pt.log(given["r"]) - given["r"] * d) / 2
        else:
            log_term = space.family.log_term(d, pt.constant(n), **given["shapes"])
        return log_term - (logdet + n * np.log(2 * np.pi)) / 2 + added

    def dist(mean: Tensor, *flat: Tensor) -> Tensor:
        given = regroup(flat)
        scale = space.family.pymc_law(given["shapes"], len(n)) if r_is_new else given["r"]
        sd = pt.maximum(scale, _LEAST_R)[readings.subject] ** -0.5
        errors = sigma.draw(given["sigma"]) + readings.more_noise(given["readings"])
        return pt.specify_shape(mean + errors * sd, len(rows.y))

    signature = ["(row)", sigma.signature, *readings.signature]
    signature += ["()"] * sizes["shapes"] + ["(subject)"] * sizes["r"]
    pm.CustomDist(
        "y",
        mean,
        *chain(*groups.values()),
        dist=dist,
        logp=logp,
        support_point=lambda y, size, mean, *_: mean,
        signature=f"{','.join(signature)}->(row)",
        observed=rows.y[readings.to_table],
        dims="row",
    )
