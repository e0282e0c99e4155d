"""`interval="calibrated"`: a predictive law that is learnt from the model's errors on new subjects.

| File | Job |
| --- | --- |
| `held_out.py` | refits without each fold of subjects, and records the errors on that fold |
| `situation.py` | says what is known of a row when it is predicted |
| `sinh_arcsinh.py` | the law of an error, and the regression of its parameters |
| `error_model.py` | learns that law from the situation, for one kind of prediction |
| `bands.py` | learns how much wider a band must be, to hold a whole path |
| `reach.py` | widens the law beyond the times that the data reached |
| `record.py` | holds all that was learnt, as numbers with no subject's rows |
| `law.py` | applies it to a request, behind the interface of every predictive law |
"""

from hpfr_pm.prediction.calibration.calibrator import Calibrator
from hpfr_pm.prediction.calibration.law import CalibratedLaw
from hpfr_pm.prediction.calibration.record import FEWEST_SUBJECTS, Calibration

__all__ = ["FEWEST_SUBJECTS", "CalibratedLaw", "Calibration", "Calibrator"]
