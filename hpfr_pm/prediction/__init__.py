"""Predictions for subjects, from a maximum or from a posterior.

A `Request` pairs the rows to predict with their subjects' histories. The `Predictor` builds a
`PredictiveLaw` for those rows, and every answer is read from that law. Start with `law.py`.
"""
