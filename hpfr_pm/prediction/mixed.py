"""The plug-in law under its former names, for `held_out.py`."""

from types import SimpleNamespace
from typing import Any

from hpfr_pm.prediction.model_law import model_law


def laws_of(source: Any, request: Any) -> Any:
    """Return the plug-in law."""
    law = model_law(source, request)

    def centres() -> Any:
        mean, sd = law.moments()
        return SimpleNamespace(mean=mean, sd=sd, **law.history_distance()._asdict())

    return SimpleNamespace(scores=law.normal_score, quantiles=law.quantile, centres=centres)
