"""What is left of a saved fit whose parameters no longer match those of its rebuilt model."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Dropped
from hpfr_pm.design.formula import Formula
from hpfr_pm.errors import DataError
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.solution import Results
from hpfr_pm.specification import Specification


class Remains:
    """Stands for a record, of which it has some fields. Asking for another is an error."""

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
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
    design = Remains(specification=specification, data=table, formulas=formulas, dropped=dropped)
    remains = Remains(specification=specification, design=design, build=Likelihood.build)
    vars(remains)["changed"] = partial(Likelihood.changed, remains)  # type: ignore[arg-type]
    return remains


def solution(likelihood: Any, estimate: Estimate, results: Results) -> Any:
    """Stand for a solution, with the numbers that the file holds."""
    df = float(estimate.freedom.sum() + len(results.params) - len(estimate.freedom))
    return Remains(
        likelihood=likelihood,
        design=likelihood.design,
        estimate=estimate,
        results=results,
        se=pd.Series(np.sqrt(np.abs(np.diag(results.cov_params))), results.params.index, name="se"),
        df=df,
        aic=-2 * estimate.loglik + 2 * df,
        bic=-2 * estimate.loglik + df * float(np.log(len(likelihood.design.data))),
    )
