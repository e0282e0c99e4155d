"""Choosing starts, so that the highest of several maxima is found.

There is one search, `Search` in `search.py`: it climbs from each start and keeps the best run.
`exact.py` and `integrated.py` say which starts it is given, for exact readings and for outlying or
censored ones, and `reml.py` does so for the restricted likelihood.
"""
