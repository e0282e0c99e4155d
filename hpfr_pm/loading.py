"""Opening a saved fit or posterior."""

import os
from collections.abc import Iterable
from typing import Any

from hpfr_pm import storage
from hpfr_pm.fit import Fit
from hpfr_pm.model import model_around
from hpfr_pm.posterior import Posterior
from hpfr_pm.storage import posterior_file


def load(path: str | os.PathLike[str], *, classes: Iterable[type] = ()) -> Any:
    """Read a saved fit or posterior. It is checked against its likelihood, not refitted.

    Parameters
    ----------
    path : str or path
        The file. It holds no pickle, and nothing that it names is imported.
    classes : list of classes
        Your own subclasses of `Kernel` or `ScaleMixture`, if the fit uses any.

    Returns
    -------
    Fit or Posterior

    Raises
    ------
    DataError
        If the file is foreign, newer, cut off or damaged, or a formula in it is not allowed.

    Warns
    -----
    DataWarning
        If the file is from an earlier release, and a mend since then makes a refit due.
    """
    if posterior_file.is_netcdf(path):
        likelihood, sampled = posterior_file.read(path, classes)
        return Posterior(model_around(likelihood), likelihood, sampled)
    solution = storage.read(path, classes)
    return Fit(model_around(solution.likelihood), solution)
