"""Choosing between models."""

from hpfr_pm.selection.comparison import compare
from hpfr_pm.selection.cross_validation import CrossValidation, cross_validate
from hpfr_pm.selection.knots import KnotSelection, select_knots
from hpfr_pm.selection.ratio import LikelihoodRatioTest, likelihood_ratio_test
from hpfr_pm.selection.stepwise import Selection, select

__all__ = [
    "CrossValidation",
    "KnotSelection",
    "LikelihoodRatioTest",
    "Selection",
    "compare",
    "cross_validate",
    "likelihood_ratio_test",
    "select",
    "select_knots",
]
