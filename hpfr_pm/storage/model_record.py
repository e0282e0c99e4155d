"""A model and its table as named fields, and back. The names are the format: never change one."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design, Dropped
from hpfr_pm.design.formula import SANDBOX
from hpfr_pm.design.learning import share_origins
from hpfr_pm.design.splines import PENALISED_KNOTS
from hpfr_pm.errors import check_count
from hpfr_pm.families import Family
from hpfr_pm.kernels import Kernel
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.parallel import held_warnings
from hpfr_pm.specification import BSpline, Nystrom, OutlyingReadings, Specification
from hpfr_pm.storage import constants, parts, tables
from hpfr_pm.storage.budget import Budget
from hpfr_pm.storage.sandbox import Sandbox, refuse_long

#: Full coding and aliased columns make a design wider than its parameters, by up to this factor.
_COLUMNS_A_PARAMETER = 8
#: However few parameters a fit has, its design may have this many columns more.
_SPARE_COLUMNS = 100
#: The most entries of one design. They take 4 GB.
_MOST_CELLS = 500_000_000
#: A curve has at most this many more functions than knots, if the two ends are still to be added.
_FUNCTIONS_OVER_KNOTS = 4


def describe(likelihood: Likelihood) -> dict[str, Any]:
    """Return the fields of a record that describe a model and its table."""
    design = likelihood.design
    return describe_without_table(design) | {"table": tables.write(design.data)}


def describe_without_table(design: Design) -> dict[str, Any]:
    """Return the fields that every kind of record has."""
    model = _write_options(design.specification)
    model["constants"] = constants.write(design.formulas.values())
    model["separate_origins"] = has_separate_origins(design)
    model["verbatim"] = design.columns[design.response_column].verbatim
    return {
        "written_by": f"hpfr_pm {import_module('hpfr_pm').__version__}",
        "model": model,
        "dropped_rows": design.n_dropped,
        "dropped_subjects": design.n_subjects_dropped,
    }


def has_separate_origins(design: Design) -> bool:
    """Say whether dates that meet in a term count from their own origins, as in version 1."""
    return share_origins(design.columns, design.formulas, design.time) != design.columns


def rebuild(
    record: dict[str, Any], classes: dict[str, type], budget: Budget, n_parameters: int
) -> Likelihood:
    """Invert `describe`. The number of parameters that the file holds limits the design's width."""
    table = tables.read(record["table"], budget)
    model = SavedModel.read(record, classes, budget, len(table), n_parameters)
    with model.loading():
        return model.build(table)


@dataclass(frozen=True)
class SavedModel:
    """A file's options, and the sandbox in which its formulas run."""

    specification: Specification
    dropped: Dropped
    sandbox: Sandbox

    @classmethod
    def read(
        cls,
        record: dict[str, Any],
        classes: dict[str, type],
        budget: Budget,
        n_rows: int,
        n_parameters: int,
    ) -> "SavedModel":
        """Invert `describe_without_table`. No formula is parsed yet."""
        model = record["model"]
        dropped = Dropped(record["dropped_rows"], record.get("dropped_subjects", 0))
        check_count("dropped_rows", dropped.rows, 0)
        check_count("dropped_subjects", dropped.subjects, 0)
        specification = _read_options(model, classes)
        refuse_long(specification.formula)  # Its two sides are limited only after it is split.

        widest = _SPARE_COLUMNS + _COLUMNS_A_PARAMETER * n_parameters
        values, modules = constants.read(model.get("constants", {}))
        sandbox = Sandbox(
            constants=values,
            modules=modules,
            budget=budget,
            most_columns=min(widest, _MOST_CELLS // max(n_rows, 1)),
            curve_size=_curve_size(specification.basis),
            separate_origins=model.get("separate_origins") is True,
            verbatim=model.get("verbatim") is True,
        )
        return cls(specification, dropped, sandbox)

    @property
    def scope(self) -> dict[str, Any]:
        """The names that its formulas see."""
        return {SANDBOX: self.sandbox}

    @contextmanager
    def loading(self) -> Iterator[list[tuple[type[Warning], str]]]:
        """Hold back warnings, which were given when the model was fitted, and then end the load."""
        with held_warnings() as heard, single_threaded_blas(), np.errstate(all="ignore"):
            yield heard
        self.sandbox.close()

    def build(self, table: pd.DataFrame) -> Likelihood:
        """Build the model on its table. Call this inside `loading`."""
        return Likelihood.build(self.specification, table, self.scope, self.dropped)


def _curve_size(basis: BSpline | None) -> int:
    """Bound the number of functions of one coefficient curve."""
    knots: Any = (basis and basis.knots) or PENALISED_KNOTS  # No default has more.
    return _FUNCTIONS_OVER_KNOTS + (knots if isinstance(knots, int) else len(knots))


def _write_options(specification: Specification) -> dict[str, Any]:
    """Describe every option. Text, numbers and lists of them stand as they are."""
    stored = {option.name: getattr(specification, option.name) for option in fields(specification)}
    approximation = stored.pop("approximation")
    basis = specification.basis
    noise = specification.noise
    return stored | {
        "basis": basis and {"knots": basis.knots, "penalty": basis.penalty},
        "kernel": parts.write(specification.kernel_as_given),
        "family": parts.write(specification.family),
        "noise": noise and {"share": noise.share, "inflation": noise.inflation},
        "nystrom_rank": approximation and approximation.rank,
    }


def _read_options(stored: dict[str, Any], classes: dict[str, type]) -> Specification:
    """Invert `_write_options`. An option that the file lacks is newer, and has its default."""
    names = [option.name for option in fields(Specification)]
    options = {name: stored[name] for name in names if name in stored}
    basis = options.get("basis")
    if basis is not None:
        options["basis"] = BSpline(basis["knots"], penalty=basis["penalty"])
    for name, base in (("kernel", Kernel), ("family", Family)):
        if options.get(name) is not None:
            options[name] = parts.read(options[name], base, classes)
    noise = options.get("noise")
    if noise is not None:
        options["noise"] = OutlyingReadings(noise["share"], noise["inflation"])
    rank = stored.get("nystrom_rank")
    options["approximation"] = None if rank is None else Nystrom(rank)
    return Specification(**options)
