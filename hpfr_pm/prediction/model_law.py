"""Choosing the plug-in law that a model's readings need."""

from hpfr_pm.prediction.integrated import IntegratedLaw
from hpfr_pm.prediction.law import ModelLaw
from hpfr_pm.prediction.ordinary import OrdinaryLaw
from hpfr_pm.prediction.request import Request
from hpfr_pm.solution import Solved

__all__ = ["ModelLaw", "model_law"]


def model_law(source: Solved, request: Request) -> ModelLaw:
    """Return the plug-in law of a request's rows. The population's mean has no readings."""
    if source.design.specification.observation.closed_form or request.target == "mean":
        return OrdinaryLaw(source, request)
    return IntegratedLaw(source, request)
