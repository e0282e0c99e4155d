"""A fit without its rows as a record of named fields, and back.

Whatever a prediction would work out from the rows is worked out when the fit is saved: the design's
state, the statistics that set the parameters' units, the bootstrap's law and the calibration. The
names are the format: never change one.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hpfr_pm.design.design import Design
from hpfr_pm.design.without_rows import refuse_naming_subjects
from hpfr_pm.errors import DataError
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.row_statistics import RowStatistics, Spacing
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.mle.climbing.transform import Transform
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.mle.identifiability import Ridges
from hpfr_pm.mle.uncertainty.bootstrap import BootstrapLaw
from hpfr_pm.prediction.calibration import Calibration
from hpfr_pm.solution import Solution, SolutionWithoutRows
from hpfr_pm.storage import design_record, estimates, model_record, verification
from hpfr_pm.storage.budget import Budget
from hpfr_pm.storage.model_record import SavedModel
from hpfr_pm.storage.values import read_finite, read_marks, read_numbers, require, write_numbers
from hpfr_pm.symbolic import Array

#: The first version of the format that has such files.
FIRST_VERSION = 3
#: Where the check values' rows lie in each column's range. The gaps differ, to show any period.
_CHECK_PLACES = np.array([0.11, 0.17, 0.43, 0.89])
#: The distances and the numbers of rows at which the family's term is checked.
_CHECK_SUBJECTS = np.array([[0.5, 6.0, 40.0], [1.0, 5.0, 10.0]])
#: A check value may differ by this much, since some families' terms come from a quadrature.
_CHECK_TOLERANCE = 1e-5


def refuse_unsuitable(solution: Solution) -> None:
    """Refuse a fit that cannot be saved without its data, before any work is done for it."""
    if solution.stored is not None:
        raise DataError(
            "Its results are an earlier release's, which this one does not rebuild. Refit with "
            "fit.model.replace().fit()."
        )
    if solution.design.has_rows:
        refuse_naming_subjects(solution.design)


def describe(solution: Solution, calibration: Calibration | None) -> dict[str, Any]:
    """Return everything that a file without data holds."""
    anchors = solution.solver.anchors
    ridges = solution.ridges
    return {
        **model_record.describe_without_table(solution.design),
        **estimates.describe(solution),
        "design": design_record.describe(solution.design),
        "statistics": _write_statistics(solution.space.statistics),
        "nystrom_points": None if anchors is None else write_numbers(anchors),
        "ridges": {"count": int(ridges.size), "members": write_numbers(ridges.members)},
        "bootstrap": _write_bootstrap(solution.bootstrap_law),
        "calibration": None if calibration is None else calibration.to_numbers(),
        "check_values": write_numbers(_check_values(solution)),
    }


def describes(record: Any) -> bool:
    """Say whether a record is that of a fit without data."""
    return "design" in record


def rebuild(record: dict[str, Any], classes: dict[str, type], budget: Budget) -> Solution:
    """Invert `describe`, and check all that can be checked without the rows."""
    saved = estimates.read(record, distances=[])
    model = SavedModel.read(record, classes, budget, 0, len(saved.results.params))
    with model.loading():
        design = design_record.rebuild(record["design"], model)
        space = ParameterSpace(design, _read_statistics(record["statistics"], design))
        solver = Solver(space.form, _read_anchors(record["nystrom_points"], design))
        likelihood = Likelihood(space, solver)
        verification.check_shapes(likelihood, saved)

        numbers = record["calibration"]
        solution = SolutionWithoutRows(
            likelihood,
            saved.estimate,
            saved.backend,
            saved.method,
            saved_ridges=_read_ridges(record["ridges"], space),
            saved_law=_read_bootstrap(record["bootstrap"], space, saved.estimate),
            saved_calibration=None if numbers is None else Calibration.from_numbers(numbers),
        )
        verification.check_estimates(solution, saved.results)
        verification.check_uncertainty(solution, saved.results)
        verification.spend_on_graph(likelihood, budget)
        found = _check_values(solution)
        stored = read_numbers(record["check_values"], found.shape)
        same = np.allclose(found, stored, _CHECK_TOLERANCE, _CHECK_TOLERANCE, equal_nan=True)
        verification.agree("check values", same)
    return solution


def _check_values(solution: Solution) -> Array:
    """Evaluate the covariance and the family at a few made-up rows.

    With no likelihood to compare, this is how a load notices a kernel or a family that has changed.
    """
    design = solution.design
    size = len(_CHECK_PLACES)
    kernel = np.empty((size, len(design.kernel_columns)))
    for index, name in enumerate(design.kernel_columns):
        if name in design.kernel_levels:
            kernel[:, index] = np.arange(size) % 2
        else:
            low, high = design.range_of(name)
            kernel[:, index] = low + _CHECK_PLACES * (high - low)
    empty = design.empty_rows
    filled = {
        part: np.outer(_CHECK_PLACES, np.ones(getattr(empty, part).shape[1]))
        for part in ("random", "scale", "noise_scale", "weight")
    }
    points = solution.space.points(replace(empty, kernel=kernel, **filled))

    psi = solution.psi[None]
    solver = solution.solver
    sigma = solver.between(psi, points[:, None], points)[0] + np.diag(solver.noise(psi, points)[0])
    sd = np.sqrt(np.diag(sigma))
    correlations = (sigma / np.outer(sd, sd))[np.triu_indices(size, 1)]
    distances, lengths = _CHECK_SUBJECTS
    family_terms = solution.space.family.value(distances, lengths, solution.shape)
    return np.concatenate([np.log(sd), correlations, family_terms])


def _write_statistics(statistics: RowStatistics) -> dict[str, Any]:
    return {
        "typical_weight": statistics.typical_weight,
        "to_effects": write_numbers(statistics.to_effects),
        "spacing": {name: list(spacing) for name, spacing in statistics.spacing.items()},
        "least_noise": float(statistics.least_noise),
        "least_nu": float(statistics.least_nu),
    }


def _read_statistics(stored: dict[str, Any], design: Design) -> RowStatistics:
    n_random = len(design.random_names)
    spacing = {}
    for name in design.kernel_columns:
        if name not in design.kernel_levels:
            lengths = read_finite(stored["spacing"][name], (3,))
            require(all(lengths > 0), "a kernel column's spacing")
            spacing[name] = Spacing(*lengths.tolist())
    weight = None
    if design.specification.weights is not None:
        weight = float(read_finite(stored["typical_weight"], ()))
        require(weight > 0, "the typical weight")
    return RowStatistics(
        typical_weight=weight,
        to_effects=read_finite(stored["to_effects"], (n_random, n_random)),
        spacing=spacing,
        least_noise=float(read_finite(stored["least_noise"], ())),
        least_nu=float(read_finite(stored["least_nu"], ())),
    )


def _read_anchors(stored: Any, design: Design) -> Array | None:
    approximation = design.specification.approximation
    if design.kernel is None or approximation is None:
        return None
    anchors = read_finite(stored, (None, len(design.kernel_columns)))
    require(0 < len(anchors) <= approximation.rank, "the list of Nyström points")
    return anchors


def _read_ridges(stored: dict[str, Any], space: ParameterSpace) -> Ridges:
    members = read_marks(stored["members"], len(space.names))
    count = stored["count"]
    require(type(count) is int and members.any() <= count <= members.sum(), "the count of ridges")
    return Ridges(count, members)


def _write_bootstrap(law: BootstrapLaw) -> dict[str, Any]:
    return {
        "units": write_numbers(law.transform.unit),
        "curved": write_numbers(law.transform.curved),
        "lower": write_numbers(law.transform.lower),
        "upper": write_numbers(law.transform.upper),
        "axes": write_numbers(law.axes),
        "reach": write_numbers(law.reach),
        "mean_axes": write_numbers(law.beta_axes),
        "mean_root": write_numbers(law.beta_root),
    }


def _read_bootstrap(
    stored: dict[str, Any], space: ParameterSpace, estimate: Estimate
) -> BootstrapLaw:
    n_mean = space.n_mean
    n_others = len(space.parameters)
    transform = Transform(
        value=estimate.working[n_mean:],
        unit=read_finite(stored["units"], (n_others,)),
        curved=read_marks(stored["curved"], n_others),
        lower=read_numbers(stored["lower"], (n_others,)),
        upper=read_numbers(stored["upper"], (n_others,)),
    )
    require(all(transform.unit > 0) and all(transform.lower <= transform.upper), "the bootstrap")
    axes = read_finite(stored["axes"], (n_others, None))
    n_axes = axes.shape[1]
    reach = read_finite(stored["reach"], (2, n_axes))
    require(((reach >= 0) & (reach <= 1)).all(), "the bootstrap")
    return BootstrapLaw(
        beta=estimate.working[:n_mean],
        transform=transform,
        axes=axes,
        reach=reach,
        beta_axes=read_finite(stored["mean_axes"], (n_mean, n_axes)),
        beta_root=read_finite(stored["mean_root"], (n_mean, n_mean)),
    )
