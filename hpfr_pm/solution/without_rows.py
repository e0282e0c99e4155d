"""A maximum that was loaded from a file without data."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from hpfr_pm.mle.identifiability import Ridges
from hpfr_pm.mle.uncertainty.bootstrap import BootstrapLaw
from hpfr_pm.solution.maximum import Solution


@dataclass(frozen=True, eq=False)
class SolutionWithoutRows(Solution):
    """It holds what predictions would work out from the rows. Its design refuses the rest.

    `saved_calibration` is the `Calibration` of `prediction`, or None if the fit had none.
    """

    _: KW_ONLY
    saved_ridges: Ridges
    saved_law: BootstrapLaw
    saved_calibration: Any

    @property
    def ridges(self) -> Ridges:
        return self.saved_ridges

    @property
    def bootstrap_law(self) -> BootstrapLaw:
        return self.saved_law
