"""Priors, the PyMC model and sampling. Importing any module here may load PyMC.

- `build` makes the PyMC model from `mean`, `covariance`, `readings`, `response` and `curves`.
- `sampling` runs NUTS on it, through `compiled_density`, `target` and `samplers`.
- `draws` turns any sampler's draws into the groups that a `Posterior` holds.
- `ecme` finds the maximum-likelihood estimate on the same model's log-probability.
"""
