"""What to do about a check that fails. The advice never names something that the model has."""

import keyword

import numpy as np

from hpfr_pm import kernels
from hpfr_pm.design.design import Design
from hpfr_pm.design.rank import independent
from hpfr_pm.symbolic import Array

#: The kernels that are suggested for serial correlation, the roughest first.
_KERNELS = (kernels.Exponential, kernels.Matern, kernels.SquaredExponential)
#: With up to this many distinct times, each can have a variance of its own.
_MOST_VISITS = 20
#: The basis that follows any shape. `select` leaves it alone, where it would thin out knots.
_PENALISED = 'basis=hp.BSpline(penalty="auto")'


def quoted(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _flexible_mean(design: Design) -> str:
    """Say how to give the mean a more flexible curve than it has."""
    varying = design.specification.varying
    basis = design.mean.basis
    if basis is None:
        return f'Give it a curve, with varying="1" and {_PENALISED}.'
    if "Intercept" not in design.mean.curves and _is_new(design.rows.mean, basis(design.rows.time)):
        return f"Give it a curve of its own, with a 1 in varying={varying!r} and {_PENALISED}."
    if basis.penalty is None:
        return f"Let the data choose the curve's smoothness, with {_PENALISED}."
    if basis.penalty != "auto":
        return f"The penalty may be too strong. Estimate it, with {_PENALISED}."
    more = f'basis=hp.BSpline({2 * len(basis.knots)}, penalty="auto")'
    return f"The shape is finer than the curve's knots. Try {more}, or a term for any jump."


def stiff_mean(design: Design) -> str:
    """Advise on a mean that misses a shape in time."""
    return f"The mean misses a shape in {design.time}. {_flexible_mean(design)}"


def distant_mean(design: Design, time: float, residual: float) -> str:
    """Advise on a mean from which the typical response near some time differs by `residual`."""
    side = "below" if residual > 0 else "above"
    finding = (
        f"The fitted mean is far from the data: near {design.time} = {time:.4g} it is "
        f"{abs(residual):.3g} {side} the typical response, so do not report it."
    )
    if _is_new(design.rows.random, np.column_stack([np.ones(len(design.data)), design.rows.time])):
        line = f"1 + {quoted(design.time)}"
        return (
            f"{finding} The covariance may be taking up a trend that all subjects share. Try "
            f"random={line!r}, or let hp.select choose the covariance."
        )
    return f"{finding} {_flexible_mean(design)} Or let hp.select choose the covariance."


def correlation(design: Design) -> str:
    """Advise on serial correlation that is left in the residuals."""
    used = {type(leaf) for leaf in design.kernel.leaves()} if design.kernel else set()
    others = [f"hp.{kind.__name__}()" for kind in _KERNELS if kind not in used][:2]
    finding = "Serial correlation is left in the residuals."
    if not others:
        return f"{finding} Look at hp.plot.variogram(fit) for the gaps in time that fit badly."
    if not used:
        return (
            f"{finding} Try a kernel, such as {' or '.join(others)}, or let hp.select choose one."
        )
    return f"{finding} Try {' or '.join(others)}, in place of the kernel or added to it."


def spread_in_time(design: Design) -> str:
    """Advise on a spread that changes with time: a line, then a quadratic, then a factor."""
    name = quoted(design.time)
    distinct, visit = np.unique(design.rows.time, return_inverse=True)
    time = (design.rows.time - distinct.mean()) / np.ptp(distinct)
    terms = {name: time[:, None], f"poly({name}, 2)": np.column_stack([time, time**2])}
    if len(distinct) <= _MOST_VISITS:
        terms[f"C({name})"] = np.eye(len(distinct))[visit]
    return f"The spread changes with {design.time}. {_other_spread(design, terms)}"


def spread_between(design: Design, factor: str, levels: Array) -> str:
    """Advise on a spread that differs by a factor. `levels` holds its level at each fitted row."""
    distinct, level = np.unique(levels, return_inverse=True)
    terms = {f"C({quoted(factor)})": np.eye(len(distinct))[level]}
    return f"The spread differs by {factor}. {_other_spread(design, terms)}"


def _other_spread(design: Design, terms: dict[str, Array]) -> str:
    """Suggest the first of some terms that `scale` lacks, and the first that `noise_scale` lacks.

    `terms` holds each term's columns. A later term takes the place of an earlier one.
    """
    has_process = design.kernel is not None or bool(design.random_names)
    calls = []
    for option in ("scale", "noise_scale") if has_process else ("scale",):
        present = np.column_stack([np.ones(len(design.data)), getattr(design.rows, option)])
        given = getattr(design.specification, option)
        own = [part.strip() for part in given.split("+")] if given else []
        for term, columns in terms.items():
            if not _is_new(present, columns):
                continue
            kept = [part for part in own if part not in terms]
            calls.append(f"{option}={' + '.join([*kept, term])!r}")
            break
    if not calls:
        return "The model allows for that already, so try a transform of the response."
    return f"Try {' or '.join(calls)}, or a transform of the response."


def readings(design: Design) -> str:
    """Advise on single readings that are far from their subjects' other rows."""
    advice = (
        "Some single readings are far from their subjects' other rows. Look at "
        'fit.readings.nsmallest(10, "p_value")'
    )
    if design.specification.with_outlying_readings() in (None, design.specification):
        return f"{advice}, and check those rows in the records."
    return f"{advice}, and try noise=hp.OutlyingReadings()."


def _is_new(present: Array, columns: Array) -> bool:
    """Tell whether some of the columns lie outside the span of those that are present."""
    return bool(independent(np.hstack([present, columns]))[present.shape[1] :].any())
