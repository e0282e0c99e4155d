"""Every difference between the two stacks: PyMC 5 with ArviZ 0, and PyMC 6 with ArviZ 1."""

import logging
import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph import op

from hpfr_pm.symbolic.flags import local_flags


@contextmanager
def ignoring(*messages: str) -> Iterator[None]:
    """Ignore warnings in this thread alone. `catch_warnings` would swap every thread's filters."""
    thread = threading.get_ident()

    # A filter applies to the subclasses of its category. Here every warning counts as one, but only
    # when the question is asked in this thread.
    class InThisThread(type):
        def __subclasscheck__(cls, category: type) -> bool:
            return threading.get_ident() == thread

    category: Any = InThisThread("Ignored", (Warning,), {})
    warnings.filterwarnings("ignore", "|".join(messages), category)
    try:
        yield
    finally:
        thread = -1  # Another thread's catch_warnings may bring a copy of the filter back.
        for entry in [entry for entry in warnings.filters if entry[2] is category]:
            with suppress(ValueError):
                warnings.filters.remove(entry)  # type: ignore[attr-defined]


with ignoring(r"\s*ArviZ is undergoing"):  # 0.23 announces its successor once a day
    import arviz as az
    import pymc as pm

__all__ = ["Op", "az", "pm"]

#: Python 3.11 gets ArviZ 0 and PyMC 5, and later versions get ArviZ 1 and PyMC 6.
OLD_ARVIZ = az.__version__.startswith("0.")


class Op(op.Op):
    """An Op whose gradient is its `pullback`, which PyTensor 2 calls `L_op`."""

    if not hasattr(op.Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


@contextmanager
def interpreted() -> Iterator[None]:
    """Build graphs in float64, and run them in Python unless they name a mode.

    Otherwise each would cost seconds to compile. Other threads keep their own settings.
    """
    with (
        local_flags(cxx="", mode="FAST_COMPILE", floatX="float64"),
        ignoring(
            "PyTensor could not link to a BLAS",
            ".*Cannot cache compiled function",
            "Loop fusion failed",
            # From PyTensor's own gradient of a Cholesky factor, which is small here.
            r".*np\.dot\(\) is faster on contiguous arrays",
        ),
    ):
        yield


@contextmanager
def unlogged() -> Iterator[None]:
    """Silence PyMC's notes in this thread: they name variables that the user never saw."""
    thread = threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR or threading.get_ident() != thread

    names = [name for name in list(logging.root.manager.loggerDict) if name.split(".")[0] == "pymc"]
    for name in names:
        logging.getLogger(name).addFilter(keep)
    try:
        yield
    finally:
        for name in names:
            logging.getLogger(name).removeFilter(keep)


def labels(subjects: pd.Index) -> np.ndarray:
    """Return the subjects' ids as NetCDF can hold them: numbers and dates, or else text."""
    plain = isinstance(subjects.dtype, np.dtype) and subjects.dtype.kind in "iufbM"
    return subjects.to_numpy() if plain else np.array([str(label) for label in subjects])


def inference_data(groups: dict[str, Any]) -> Any:
    """Join xarray Datasets into what this ArviZ expects: an InferenceData or a DataTree."""
    if OLD_ARVIZ:
        return az.InferenceData(**groups)
    import xarray

    return xarray.DataTree.from_dict(groups)


def groups_of(idata: Any) -> dict[str, Any]:
    """Invert `inference_data`. Any other object has no groups."""
    import xarray

    if isinstance(idata, xarray.DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    if OLD_ARVIZ and isinstance(idata, az.InferenceData):
        return {name: idata[name] for name in idata.groups()}
    return {}


def set_group(idata: Any, name: str, dataset: Any) -> None:
    """Add a group in place, or replace it."""
    if OLD_ARVIZ:
        idata.extend(inference_data({name: dataset}), join="right")
    else:
        idata[name] = dataset


#: For each plot, ArviZ 0's function and options, then ArviZ 1's.
_PLOTS: dict[str, tuple[tuple[str, dict[str, Any]], ...]] = {
    "trace": (
        ("plot_trace", {"compact": False}),
        ("plot_trace_dist", {"compact": False}),
    ),
    "rank": (("plot_rank", {}), ("plot_rank", {})),
    "energy": (("plot_energy", {}), ("plot_energy", {})),
    "predictive": (
        ("plot_ppc", {"kind": "cumulative", "mean": False}),
        ("plot_ppc_dist", {"kind": "ecdf"}),
    ),
}


def plot(kind: str, groups: dict[str, Any], size: tuple[float, float], across: int = 1) -> Any:
    """Make one of ArviZ's plots in Matplotlib, and return its figure."""
    old, new = _PLOTS[kind]
    name, options = old if OLD_ARVIZ else new
    figure = {"layout": "constrained"}
    if OLD_ARVIZ:
        options = options | {"figsize": size, "backend_kwargs": figure, "show": False}
        if kind == "rank":
            options["grid"] = math.ceil(len(groups["posterior"]) / across), across
    else:
        options = options | {"figure_kwargs": figure | {"figsize": size}}
        if kind == "rank":
            options["col_wrap"] = across
        if kind == "predictive":
            options["num_samples"] = groups["posterior_predictive"].sizes["draw"]
    # Both warnings are about ArviZ's own calls.
    noise = "Dataset.to_array is deprecated", "Passing a dict or None as alias_mapping"
    with az.rc_context({"plot.max_subplots": 200}), ignoring(*noise):
        found = getattr(az, name)(inference_data(groups), backend="matplotlib", **options)
    return np.ravel(found)[0].figure if OLD_ARVIZ else found.viz["figure"].item()
