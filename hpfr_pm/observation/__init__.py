"""How a reading relates to the value that the model describes: exact, outlying or censored.

`Specification.observation` gives a model's `Observation`, and the rest of the package asks that
object for whatever differs between the three kinds.
"""

from hpfr_pm.observation.base import Exact, Observation
from hpfr_pm.observation.censored.readings import Censored
from hpfr_pm.observation.outlying.readings import Outlying

__all__ = ["Censored", "Exact", "Observation", "Outlying"]
