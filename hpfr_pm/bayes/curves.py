"""The subjects' curves at rows of the user's choice, as a variable of the PyMC model.

Given the parameters, r and a subject's responses, its τ at any rows is normal. `subject_curve` is
μ, plus that law's mean, plus a root of its covariance times standard normal variables. Since

    p(y, τ | r) = p(y | r) p(τ | y, r),

the density of `y` stays as it is, and a likelihood that a user attaches to the curves makes an
exact joint model. The standard normal variables are nearly independent of the parameters, which
NUTS samples far more easily than τ itself.
"""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from hpfr_pm.bayes import ops
from hpfr_pm.bayes.density import columns_of, low_rank, low_rank_factor, lower_triangles
from hpfr_pm.bayes.mean import mean_at
from hpfr_pm.bayes.stacks import labels, pm
from hpfr_pm.design.design import Design
from hpfr_pm.design.rows import Rows
from hpfr_pm.design.table import check_new_labels
from hpfr_pm.errors import DataError, listed
from hpfr_pm.likelihood.covariance import CovarianceParameters
from hpfr_pm.likelihood.parameter_space import ParameterSpace, points_in_data_units
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.symbolic import Array, Tensor

#: A curve's covariance is singular at repeated rows, and nearly so at close ones. This share of the
#: variance is added to each row's, which moves a draw by 1e-4 of its prior sd.
_JITTER = 1e-8
#: The most entries in all subjects' joint covariance matrices. At this size a graph takes about a
#: gigabyte, and each of NUTS's gradients about a second.
_MOST_ENTRIES = 10_000_000


def read_rows(design: Design, data: Any) -> Rows:
    """Read the table in `curves_at=`, every row of which must be usable."""
    table = design.table(data, "curves_at")
    if not len(table):
        raise DataError("`curves_at` has no rows. Give a row for each subject and time you need.")
    rows = design.read(table, ("mean", "random"), "curves_at")
    if len(rows.position) < len(table):
        unusable = np.delete(table.index, rows.position)
        raise DataError(
            f"`curves_at` has no curve in row {listed(unusable, 3)}: a value is missing there, or "
            "the mean cannot be estimated. Fill or drop such rows."
        )
    known = set(design.rows.subjects.tolist())
    check_new_labels(design.subject, rows.subjects.tolist(), known, "curves_at")
    return rows


class SubjectCurves:
    """The rows at which curves are wanted, beside the fitted rows of the same subjects."""

    def __init__(self, space: ParameterSpace, solver: Solver, new: Rows) -> None:
        self.space = space
        self.solver = solver
        self.new = new
        fitted = space.design.rows
        place = {label: index for index, label in enumerate(fitted.subjects.tolist())}
        #: Each wanted subject's place among the fitted ones, or −1 for a new subject.
        self.subject = np.array([place.get(label, -1) for label in new.subjects.tolist()])
        #: Each wanted subject's number of fitted rows.
        self.counts = np.where(self.subject < 0, 0, fitted.counts[self.subject]).astype(np.int64)
        observed = np.concatenate(
            [
                fitted.starts[subject] + np.arange(count)
                for subject, count in zip(self.subject, self.counts, strict=True)
            ]
        )
        #: Those rows' places in the model's table.
        self.observed = fitted.position[observed]
        self.observed_points = points_in_data_units(fitted)[observed]
        self.new_points = points_in_data_units(new)

    def add(
        self,
        coefficients: Tensor,
        values: CovarianceParameters,
        root: Tensor,
        shapes: dict[str, Tensor],
        r: Tensor,
        residual: Tensor,
    ) -> None:
        """Add `subject_curve`. `residual` is the completed responses less their mean."""
        sd = self._with_new_subjects(r, shapes) ** -0.5
        if low_rank(self.solver):
            tau = self._low_rank(values, root, sd, residual[self.observed])
        else:
            tau = self._dense(values, sd, residual[self.observed])
        curve = mean_at(self.new.mean, coefficients) + pt.specify_shape(tau, len(self.new_points))
        pm.modelcontext(None).add_coords({"curve_row": np.arange(len(self.new_points))})
        pm.Deterministic("subject_curve", curve[np.argsort(self.new.position)], dims="curve_row")

    def _with_new_subjects(self, r: Tensor, shapes: dict[str, Tensor]) -> Tensor:
        """Return r for each wanted subject. Those with no fitted row get theirs as `r_new`."""
        is_new = self.subject < 0
        if not is_new.any():
            return r[self.subject]
        pm.modelcontext(None).add_coords(
            {"new_subject": labels(pd.Index(self.new.subjects[is_new]))}
        )
        r_new = self.space.family.pymc_variable("r_new", shapes, int(is_new.sum()), "new_subject")
        after_fitted = self.space.design.n_subjects + np.cumsum(is_new) - 1
        return pt.concatenate([r, r_new])[np.where(is_new, after_fitted, self.subject)]

    def _dense(self, values: CovarianceParameters, sd: Tensor, residual: Tensor) -> Tensor:
        """Build τ from the joint covariance of each subject's fitted and new rows."""
        form = self.space.form
        sizes = np.column_stack([self.counts, self.new.counts]).astype(np.int64)
        _refuse_large(sizes.sum(axis=1))
        # Stack all fitted rows on all new ones. A stable sort then brings each subject's together.
        owner = np.concatenate([np.repeat(np.arange(len(sizes)), self.counts), self.new.code])
        order = np.argsort(owner, kind="stable")
        points = np.vstack([self.observed_points, self.new_points])[order]
        is_new = order >= len(self.observed)
        left, right = lower_triangles(sizes.sum(axis=1))
        a = columns_of(points[left])
        process = form.between(a, columns_of(points[right]), values)
        noise = form.noise(a, values)
        jitter = _JITTER * (process + values.noise / self.space.typical_weight)
        on_diagonal = left == right
        packed = process + noise * (on_diagonal & ~is_new[left]).astype(float)
        packed += jitter * (on_diagonal & is_new[left]).astype(float)
        normal = pm.Normal("subject_curve_unit", shape=len(self.new_points)) * sd[self.new.code]
        return ops.dense_curve(packed, pt.concatenate([residual, normal])[order], sizes)[0]

    def _low_rank(
        self, values: CovarianceParameters, root: Tensor, sd: Tensor, residual: Tensor
    ) -> Tensor:
        """Build τ = Vu from each subject's few effects u, however many rows are wanted."""
        points = np.vstack([self.observed_points, self.new_points])
        both = low_rank_factor(self.solver, points, values, root)
        factor = both[: len(self.observed)]
        new_factor = both[len(self.observed) :]
        noise = self.space.form.noise(columns_of(self.observed_points), values)
        noise_sd = pt.broadcast_to(pt.sqrt(noise), (len(self.observed),))
        shape = len(self.counts), low_rank(self.solver)
        normal = pm.Normal("subject_effects_unit", shape=shape) * sd[:, None]
        u = ops.effects(factor / noise_sd[:, None], residual / noise_sd, normal, self.counts)[0]
        tau = pt.sum(new_factor * u[self.new.code], axis=1)
        if self.solver.anchors is None:
            return tau
        return tau + self._missed_by_nystrom(values, new_factor, sd)

    def _missed_by_nystrom(
        self, values: CovarianceParameters, factor: Tensor, sd: Tensor
    ) -> Tensor:
        """Build the part of τ that the anchors miss. As in `predict`, it keeps its prior."""
        sizes = np.column_stack([0 * self.counts, self.new.counts]).astype(np.int64)
        _refuse_large(self.new.counts)
        left, right = lower_triangles(self.new.counts)
        a = columns_of(self.new_points[left])
        process = self.space.form.between(a, columns_of(self.new_points[right]), values)
        jitter = _JITTER * (process + values.noise / self.space.typical_weight)
        packed = process - pt.sum(factor[left] * factor[right], axis=1)
        packed += jitter * (left == right).astype(float)
        normal = pm.Normal("subject_curve_unit", shape=len(self.new_points)) * sd[self.new.code]
        return ops.dense_curve(packed, normal, sizes)[0]


def _refuse_large(sizes: Array) -> None:
    entries = int(np.sum(sizes * (sizes + 1) // 2))
    if entries > _MOST_ENTRIES:
        raise DataError(
            f"The curves in `curves_at` need covariance matrices of {entries:,} entries; the limit "
            f"is {_MOST_ENTRIES:,}. Ask for fewer subjects or rows, or use kernel=None with "
            "random splines. If the fitted subjects are long, pass approximation=hp.Nystrom()."
        )
