"""Opening a saved fit."""

import os
from collections.abc import Iterable

from hpfr_pm import storage
from hpfr_pm.fit import Fit
from hpfr_pm.model import HPFR, model_around


def load(path: str | os.PathLike[str], *, classes: Iterable[type] = ()) -> Fit[HPFR]:
    """Read a fit that `Fit.save` wrote. It is checked against its likelihood, not refitted.

    Parameters
    ----------
    path : str or path
        The file. It holds no pickle, and nothing that it names is imported.
    classes : list of classes
        Your own subclasses of `Kernel` or `ScaleMixture`, if the fit uses any.

    Returns
    -------
    Fit

    Raises
    ------
    DataError
        If the file is foreign, newer, cut off or damaged, or a formula in it is not allowed.

    Warns
    -----
    DataWarning
        If the file is from an earlier release, and a mend since then makes a refit due.
    """
    solution = storage.read(path, classes)
    return Fit(model_around(solution.likelihood), solution)
