"""Whether one model lies inside another, and whether it lies on that one's boundary.

The mean, the covariance, the family and the kind of reading are compared in turn. Each comparison
gives a `Nesting`, or None if the smaller model's part is no special case of the larger one's.
"""

from dataclasses import dataclass
from itertools import permutations
from typing import NoReturn

import numpy as np
import pandas as pd

from hpfr_pm import kernels
from hpfr_pm.design.design import Design
from hpfr_pm.design.rank import independent
from hpfr_pm.errors import DataError
from hpfr_pm.families import Family
from hpfr_pm.kernels import Kernel
from hpfr_pm.kernels.base import Combination, Product, Sum
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.mle.identifiability import find_ridges
from hpfr_pm.model import HPFR
from hpfr_pm.selection.candidates import common_order
from hpfr_pm.symbolic import Array

#: Kernels that lose a column as its lengthscale grows without end.
_FADING = (
    kernels.SquaredExponential,
    kernels.Exponential,
    kernels.Matern,
    kernels.RationalQuadratic,
)
#: A column lies in a span if less than this share of its norm is left outside.
_IN_SPAN = 1e-7
#: In finding that share, singular values below this share of the largest count as zero.
_SINGULAR = 1e-13
#: Two tables' columns are the same if they differ by less than this share, which is rounding.
_SAME_COLUMN = 1e-12
#: Two sets of weights are in proportion if the log of their ratio varies by less than this.
_SAME_WEIGHTS = 1e-9


@dataclass(frozen=True, order=True)
class Nesting:
    """Where the smaller model lies in the larger."""

    #: A parameter is unidentified there, or is at infinity, so that no χ² law holds.
    irregular: bool = False
    #: The number of parameters on a bound.
    bounds: int = 0

    def __add__(self, other: "Nesting") -> "Nesting":
        return Nesting(self.irregular or other.irregular, self.bounds + other.bounds)


_INSIDE = Nesting()
_ON_BOUND = Nesting(bounds=1)
_IRREGULAR = Nesting(irregular=True)


def locate(smaller: HPFR, larger: HPFR) -> Nesting:
    """Nesting one model inside another of the same rows, or refuse."""
    both = smaller.likelihood, larger.likelihood
    small = smaller.likelihood.design
    large = larger.likelihood.design
    if not _spans(_sorted(large, "mean"), _sorted(small, "mean")):
        _refuse("its mean has terms or knots that the larger one lacks")
    place = _INSIDE if _holds_any_covariance(*both) else _covariance(*both)
    family = _family(smaller.family, larger.family)
    if family is None:
        _refuse(f"the family {smaller.family!r} is no known special case of {larger.family!r}")
    penalised = any(len(design.mean.differences) for design in (small, large))
    return place + family + _readings(small, large) + Nesting(irregular=penalised)


def _readings(small: Design, large: Design) -> Nesting:
    """Compare the kinds of reading. The parameters of an added kind vanish under the smaller."""
    own = small.specification.observation
    other = large.specification.observation
    if not other.contains(own):
        _refuse(f"{own.argument} is no special case of {other.argument}")
    return _IRREGULAR if other.free and own.name != other.name else _INSIDE


def _holds_any_covariance(smaller: Likelihood, larger: Likelihood) -> bool:
    """Tell whether the larger is unstructured over visits that settle all of the smaller's Σ."""
    design = larger.design
    visits = _sorted(design, "random")
    if smaller.specification.observation.discounts_readings:
        return False  # The noise is then more than a part of Σ, so it must be the same in both.
    if not (larger.space.form.full and larger.space.form.width == visits.shape[1]):
        return False
    if not (np.isin(visits, (0, 1)).all() and (visits.sum(axis=1) == 1).all()):
        return False
    repeated = pd.MultiIndex.from_arrays([design.rows.code, visits.argmax(axis=1)]).has_duplicates
    points = smaller.space.points(smaller.design.rows)[common_order(smaller.design)]
    return not repeated and _spans(visits, points)


def _covariance(smaller: Likelihood, larger: Likelihood) -> Nesting:
    """Compare the random effects, the kernels and the spreads."""
    small = smaller.design
    large = larger.design
    effects = _sorted(small, "random"), _sorted(large, "random")
    random = _random(*effects, smaller.space.form.full, larger.space.form.full)
    if random is None:
        _refuse("its random effects, or their correlations, are not among the larger one's")
    kernel = _kernel(small.kernel, large.kernel)
    if kernel is None:
        _refuse(f"the kernel {small.kernel!r} is no known special case of {large.kernel!r}")
    anchors = np.asarray(smaller.solver.anchors), np.asarray(larger.solver.anchors)
    if small.kernel and not np.array_equal(*anchors):
        _refuse("the two approximate their kernels differently")
    for name in small.kernel_columns:
        columns = _kernel_column(small, name), _kernel_column(large, name)
        if not np.allclose(*columns, rtol=_SAME_COLUMN, atol=0):
            _refuse(f"the kernel's column {name!r} differs between their tables")
    place = random + kernel + _spread(small, large)
    # Along a ridge, a variance of zero need not be on the edge of what Σ can be.
    if place.bounds and not place.irregular and find_ridges(larger.space, larger.solver).size:
        return place + _IRREGULAR
    return place


def _kernel_column(design: Design, name: str) -> Array:
    values = _sorted(design, "kernel")[:, design.kernel_columns.index(name)]
    return pd.factorize(values)[0] if name in design.kernel_levels else values


def _spread(small: Design, large: Design) -> Nesting:
    """Compare S and N. Weights are an offset in the noise's log sd, which terms may make up for."""
    scale = _sorted(small, "scale")
    noise = _sorted(small, "noise_scale")
    ones = np.ones((len(scale), 1))
    wider_scale = np.hstack([ones, _sorted(large, "scale")])
    wider_noise = np.hstack([ones, _sorted(large, "noise_scale")])
    if small.kernel is None and not small.random_names:
        # With noise alone, S and N do the same.
        noise = np.hstack([scale, noise])
        wider_noise = np.hstack([wider_scale, _sorted(large, "noise_scale")])
    elif not _spans(wider_scale, scale):
        _refuse("its scale= has terms that the larger one lacks")
    if not _spans(wider_noise, noise):
        _refuse("its noise_scale= has terms that the larger one lacks")
    gap = np.log(_sorted(small, "weight")).sum(axis=1)
    gap -= np.log(_sorted(large, "weight")).sum(axis=1)
    if np.ptp(gap) > _SAME_WEIGHTS and not _spans(wider_noise, (gap - gap.mean())[:, None]):
        _refuse("the two have different weights=")
    return Nesting(irregular=not independent(wider_noise).all())


def _refuse(reason: str) -> NoReturn:
    raise DataError(
        f"The smaller model is not nested in the larger: {reason}. Pass the smaller one first, "
        "or compare the two by hp.compare or hp.cross_validate."
    )


def _sorted(design: Design, matrix: str) -> Array:
    """Return one of a design's matrices, in an order of rows that all models share."""
    return getattr(design.rows, matrix)[common_order(design)]


def _spans(wider: Array, columns: Array) -> bool:
    """Tell whether some columns are combinations of those of a wider matrix."""
    wider = _unit_columns(wider)
    columns = _unit_columns(columns)
    outside = columns - wider @ np.linalg.lstsq(wider, columns, rcond=_SINGULAR)[0]
    return bool(np.all(np.linalg.norm(outside, axis=0) < _IN_SPAN))


def _unit_columns(matrix: Array) -> Array:
    norms = np.linalg.norm(matrix, axis=0)
    return matrix / np.where(norms > 0, norms, 1)


def _random(columns: Array, wider: Array, full: bool, wider_full: bool) -> Nesting | None:
    """Compare random effects. Each one that is added has a variance on its bound."""
    if wider_full:
        nested = _spans(wider, columns)
    else:  # Independent effects cannot be mixed, so each must be there as it is.
        nested = not full and all(
            any(_spans(other[:, None], column[:, None]) for other in wider.T)
            for column in columns.T
        )
    return Nesting(bounds=wider.shape[1] - columns.shape[1]) if nested else None


def _kernel(small: Kernel | None, large: Kernel | None) -> Nesting | None:
    """Compare kernels. The parts of a sum or a product are matched in every order."""
    if small == large:
        return _INSIDE
    if large is None:
        return None
    if small is None:
        slots = large.slots()
        if any(slot.role == "variance" and slot.fixed is not None for slot in slots):
            return None
        free = [slot for slot in slots if slot.fixed is None]
        return Nesting(any(slot.role != "variance" for slot in free), len(free))
    if not isinstance(large, Sum | Product):
        return None if isinstance(small, Combination) else _single(small, large)
    parts = small.parts if isinstance(small, type(large)) else (small,)
    found = []
    for chosen in permutations(range(len(large.parts)), len(parts)):
        places = [_kernel(part, large.parts[at]) for part, at in zip(parts, chosen, strict=True)]
        extras = [part for at, part in enumerate(large.parts) if at not in chosen]
        places += [_kernel(None, k) if isinstance(large, Sum) else _flattens(k) for k in extras]
        if None not in places:
            found.append(sum(filter(None, places), _INSIDE))
    return min(found, default=None)


def _flattens(factor: Kernel) -> Nesting | None:
    """Nesting the constant kernel inside a factor of a product."""
    fades = isinstance(factor, (*_FADING, kernels.Periodic)) and "lengthscale" not in factor.fixed
    return _IRREGULAR if fades else None


def _single(small: Kernel, large: Kernel) -> Nesting | None:
    """Compare two kernels that are neither sums nor products."""
    own = {slot.name: slot.fixed for slot in small.slots()}
    held = {slot.name: slot.fixed for slot in large.slots() if slot.fixed is not None}
    if any(own.get(name) != value for name, value in held.items()):
        return None
    limit = (type(small), type(large)) == (kernels.SquaredExponential, kernels.RationalQuadratic)
    if not limit and _form(small) != _form(large):
        return None
    if type(large) not in _FADING:
        return _INSIDE if small.columns == large.columns else None
    if not set(small.columns) <= set(large.columns):
        return None
    return _IRREGULAR if limit or len(small.columns) < len(large.columns) else _INSIDE


def _form(kernel: Kernel) -> tuple[type, dict]:
    """Return what defines a kernel, apart from its columns and parameters."""
    if type(kernel) is kernels.Exponential:
        return kernels.Matern, {"smoothness": 0.5}
    return type(kernel), {k: v for k, v in kernel.arguments()[1].items() if k not in kernel.fixed}


def _family(small: Family, large: Family) -> Nesting | None:
    """Compare families: one with fewer fixed shapes, or the normal one inside another."""
    if small == large or (small.is_normal and large.is_normal):
        return _INSIDE
    if small.is_normal:
        if not large.reaches_normal:
            return None
        return _ON_BOUND if large.regular_at_normal else _IRREGULAR
    nested = type(small) is type(large) and large.fixed.items() <= small.fixed.items()
    return _INSIDE if nested else None
