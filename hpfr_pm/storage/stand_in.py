"""What an old file opens to, if its parameters no longer match those of its rebuilt model."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Dropped
from hpfr_pm.design.formula import Formula
from hpfr_pm.errors import DataError
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.specification import Specification
from hpfr_pm.storage.estimates import SavedEstimate


class StandIn:
    """Stands for an object of which only some attributes are known. Others raise an error."""

    def __init__(self, **attributes: Any) -> None:
        vars(self).update(attributes)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # pickle and copy look for such methods, and can do without.
            raise AttributeError(name)
        raise DataError(
            "Only the stored results of this fit are left: params, se, cov_params, at_boundary, "
            "loglik and the criteria. For anything else, refit with fit.model.replace().fit()."
        )


def likelihood(
    specification: Specification,
    table: pd.DataFrame,
    formulas: dict[str, Formula],
    dropped: Dropped,
) -> Any:
    """Stand for a model that cannot be built, with enough to show it and to replace its parts."""
    ids = table[[name for name in specification.subject_columns if name in table]]
    design = StandIn(
        specification=specification,
        data=table,
        formulas=formulas,
        dropped=dropped,
        has_rows=True,
        n_rows=len(table),
        n_subjects=len(ids.astype(str).drop_duplicates()),
    )
    model = StandIn(specification=specification, design=design, build=Likelihood.build)
    vars(model)["changed"] = partial(Likelihood.changed, model)  # type: ignore[arg-type]
    return model


def solution(likelihood: Any, saved: SavedEstimate) -> Any:
    """Stand for a solution, with the numbers that the file holds."""
    estimate = saved.estimate
    params, covariance, _ = saved.results
    df = float(estimate.freedom.sum() + len(params) - len(estimate.freedom))
    return StandIn(
        **saved._asdict(),
        likelihood=likelihood,
        design=likelihood.design,
        stored=saved.results,
        se=pd.Series(np.sqrt(np.abs(np.diag(covariance))), params.index, name="se"),
        df=df,
        aic=-2 * estimate.loglik + 2 * df,
        bic=-2 * estimate.loglik + df * float(np.log(likelihood.design.n_rows)),
    )
