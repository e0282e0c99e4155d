"""What the user asked for. There is no data here."""

from hpfr_pm.specification.noise import OutlyingReadings
from hpfr_pm.specification.nystrom import Nystrom
from hpfr_pm.specification.options import Specification
from hpfr_pm.specification.spline import BSpline

__all__ = ["BSpline", "Nystrom", "OutlyingReadings", "Specification"]
