"""Whether one model lies inside another, and whether it lies on that one's boundary."""

from dataclasses import dataclass
from itertools import permutations
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from hpfr_pm import families, kernels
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


@dataclass(frozen=True, order=True)
class Place:
    """Where the smaller model lies in the larger."""

    #: A parameter is unidentified there, or is at infinity, so that no χ² law holds.
    irregular: bool = False
    #: The number of parameters on a bound.
    bounds: int = 0

    def __add__(self, other: "Place") -> "Place":
        return Place(self.irregular or other.irregular, self.bounds + other.bounds)


_INSIDE, _ON_BOUND, _IRREGULAR = Place(), Place(bounds=1), Place(irregular=True)


def locate(smaller: HPFR, larger: HPFR) -> Place:
    """Place one model inside another of the same rows, or refuse."""
    both = smaller.likelihood, larger.likelihood
    small, large = (likelihood.design for likelihood in both)
    if not _spans(_sorted(large, "mean"), _sorted(small, "mean")):
        _refuse("its mean has terms or knots that the larger one lacks")
    place = _INSIDE if _holds_any_covariance(*both) else _covariance(*both)
    own, other = smaller.family, larger.family
    family = _family(own, other)
    if family is None:
        _refuse(f"the family {own!r} is no known special case of {other!r}")
    penalised = any(len(design.mean.differences) for design in (small, large))
    return place + family + _noise(small, large) + Place(irregular=penalised)


def _noise(small: Design, large: Design) -> Place:
    """Place outlying readings. With a share of zero, their inflation is not identified."""
    own, other = small.specification.noise, large.specification.noise
    if own is None and (other is None or other.share is None):
        return _INSIDE if other is None else _IRREGULAR
    if own is None or other is None or not other.fixed.items() <= own.fixed.items():
        _refuse(f"noise={own!r} is no special case of noise={other!r}")
    return _INSIDE


def _holds_any_covariance(smaller: Likelihood, larger: Likelihood) -> bool:
    """Tell whether the larger is unstructured over visits that settle all of the smaller's Σ."""
    design, visits = larger.design, _sorted(larger.design, "random")
    if smaller.specification.noise is not None:  # whose part of Σ must then be the same
        return False
    if not (larger.space.form.full and larger.space.form.width == visits.shape[1]):
        return False
    if not (np.isin(visits, (0, 1)).all() and (visits.sum(axis=1) == 1).all()):
        return False
    repeated = pd.MultiIndex.from_arrays([design.rows.code, visits.argmax(axis=1)]).has_duplicates
    points = smaller.space.points(smaller.design.rows)[common_order(smaller.design)]
    return not repeated and _spans(visits, points)


def _covariance(smaller: Likelihood, larger: Likelihood) -> Place:
    small, large = smaller.design, larger.design
    effects = _sorted(small, "random"), _sorted(large, "random")
    random = _random(*effects, smaller.space.form.full, larger.space.form.full)
    if random is None:
        _refuse("its random effects, or their correlations, are not among the larger one's")
    kernel = _kernel(small.kernel, large.kernel)
    if kernel is None:
        _refuse(f"the kernel {small.kernel!r} is no known special case of {large.kernel!r}")
    anchors: list[Any] = [smaller.solver.anchors, larger.solver.anchors]
    if small.kernel and not np.array_equal(*anchors):
        _refuse("the two approximate their kernels differently")
    for name in small.kernel_columns:
        if not np.allclose(_kernel_column(small, name), _kernel_column(large, name), 1e-12, 0):
            _refuse(f"the kernel's column {name!r} differs between their tables")
    place = random + kernel + _spread(small, large)
    # Along a ridge, a variance of zero need not be on the edge of what Σ can be.
    if place.bounds and not place.irregular and find_ridges(larger.space, larger.solver).size:
        return place + _IRREGULAR
    return place


def _kernel_column(design: Design, name: str) -> Array:
    values = _sorted(design, "kernel")[:, design.kernel_columns.index(name)]
    return pd.factorize(values)[0] if name in design.kernel_levels else values


def _spread(small: Design, large: Design) -> Place:
    """Place S and N. Weights are an offset in the noise's log sd, which terms may make up for."""
    (scale, noise, offset), (wider_scale, wider_noise, wider_offset) = (
        (_sorted(d, "scale"), _sorted(d, "noise_scale"), np.log(_sorted(d, "weight")).sum(axis=1))
        for d in (small, large)
    )
    if small.kernel is None and not small.random_names:  # with noise alone, S and N do the same
        noise, wider_noise = np.hstack([scale, noise]), np.hstack([wider_scale, wider_noise])
        scale = scale[:, :0]
    ones = np.ones((len(offset), 1))
    wider_scale, wider_noise = np.hstack([ones, wider_scale]), np.hstack([ones, wider_noise])
    if not _spans(wider_scale, scale):
        _refuse("its scale= has terms that the larger one lacks")
    if not _spans(wider_noise, noise):
        _refuse("its noise_scale= has terms that the larger one lacks")
    gap = offset - wider_offset
    if np.ptp(gap) > 1e-9 and not _spans(wider_noise, (gap - gap.mean())[:, None]):
        _refuse("the two have different weights=")
    return Place(irregular=not independent(wider_noise).all())


def _refuse(reason: str) -> NoReturn:
    raise DataError(
        f"The smaller model is not nested in the larger: {reason}. Pass the smaller one first, "
        "or compare the two by hp.compare or hp.cross_validate."
    )


def _sorted(design: Design, matrix: str) -> Array:
    return getattr(design.rows, matrix)[common_order(design)]


def _spans(wider: Array, columns: Array) -> bool:
    wider, columns = (
        matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300) for matrix in (wider, columns)
    )
    left = columns - wider @ np.linalg.lstsq(wider, columns, rcond=1e-13)[0]
    return bool(np.all(np.linalg.norm(left, axis=0) < 1e-7))


def _random(columns: Array, wider: Array, full: bool, wider_full: bool) -> Place | None:
    if wider_full:
        nested = _spans(wider, columns)
    else:  # independent effects cannot be mixed, so each must be there as it is
        nested = not full and all(
            any(_spans(other[:, None], column[:, None]) for other in wider.T)
            for column in columns.T
        )
    return Place(bounds=wider.shape[1] - columns.shape[1]) if nested else None


def _kernel(small: Kernel | None, large: Kernel | None) -> Place | None:
    if small == large:
        return _INSIDE
    if large is None:
        return None
    if small is None:
        slots = large.slots()
        if any(slot.role == "variance" and slot.fixed is not None for slot in slots):
            return None
        free = [slot for slot in slots if slot.fixed is None]
        return Place(any(slot.role != "variance" for slot in free), len(free))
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


def _flattens(factor: Kernel) -> Place | None:
    """Place the constant kernel inside a factor of a product."""
    fades = isinstance(factor, (*_FADING, kernels.Periodic)) and "lengthscale" not in factor.fixed
    return _IRREGULAR if fades else None


def _single(small: Kernel, large: Kernel) -> Place | None:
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


def _family(small: Family, large: Family) -> Place | None:
    if small == large:
        return _INSIDE
    if _is_normal(small):
        if _is_normal(large):
            return _INSIDE
        limited = large.normal_limit is not None or isinstance(large, families.ExponentialPower)
        if not (limited and large.free):
            return None
        return _ON_BOUND if isinstance(large, families.StudentT) else _IRREGULAR
    nested = type(small) is type(large) and large.fixed.items() <= small.fixed.items()
    return _INSIDE if nested else None


def _is_normal(family: Family) -> bool:
    if isinstance(family, families.Contaminated):
        return 1 in family.fixed.values()
    if isinstance(family, families.ExponentialPower):
        return family.fixed.get("shape") == 2
    return isinstance(family, families.Normal)
