"""What the kind of reading changes in prediction. No other file of this folder asks for it."""

from functools import partial

from hpfr_pm.prediction.histories import Screen
from hpfr_pm.prediction.integrated import IntegratedLaw
from hpfr_pm.prediction.law import ModelLaw
from hpfr_pm.prediction.ordinary import OrdinaryLaw
from hpfr_pm.prediction.request import Request
from hpfr_pm.prediction.screening import without_gross_errors
from hpfr_pm.solution import Solved

__all__ = ["ModelLaw", "history_screen", "model_law"]


def model_law(source: Solved, request: Request) -> ModelLaw:
    """Return the plug-in law of a request's rows. The population's mean has no readings."""
    if source.design.specification.observation.closed_form or request.target == "mean":
        return OrdinaryLaw(source, request)
    return IntegratedLaw(source, request)


def history_screen(source: Solved) -> Screen | None:
    """Return what takes gross errors out of a history, for a model that can tell them."""
    if source.design.specification.observation.discounts_readings:
        return partial(without_gross_errors, source)
    return None
