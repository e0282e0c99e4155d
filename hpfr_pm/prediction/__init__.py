"""Predictions for subjects, from a maximum or from a posterior.

A `Request` pairs the rows to predict with their subjects' histories. The `Predictor` builds a
`PredictiveLaw` for those rows, and every answer is read from that law. Start with `law.py`.

| Files | Job |
| --- | --- |
| `request.py`, `histories.py`, `screening.py` | read the user's tables |
| `conditioning.py`, `slope.py` | condition a subject's curve, or its slope, on its history |
| `model_law.py`, `ordinary.py`, `integrated.py`, `finite_mixture.py` | the plug-in law |
| `intervals.py`, `calibration/`, `bounded.py` | the laws that wrap it |
| `units.py` | goes between the formula's scale and the response's own units |
| `predictor.py`, `risk.py`, `dose.py` | answer the user's questions |
"""
