"""Climbing from one start to the maximum near it.

There is one loop, `Control.climb` in `control.py`, and one line search, in `newton.py`. They drive
any `Objective`, of which there are three:

=====================  ================  ====================================================
Objective              Module            What it maximises
=====================  ================  ====================================================
`ECME`                 `ecme.py`         the log-likelihood of exact readings
`Adjusted`             `adjusted.py`     the same at the best β, plus a term such as REML's
`IntegratedObjective`  `integrated.py`   the log-likelihood of outlying or censored readings
=====================  ================  ====================================================
"""
