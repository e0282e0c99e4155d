"""Fit tied, floored and change-from-baseline tables, whose likelihood may have a pole.

    python benchmarks/poles.py [--first 0] [--sets 180] [--jobs 2]

A fit may warn of a pole, or may reach a proper maximum. It must not call a pole a maximum. That is
judged without the optimiser: `model.loglik` is not held to its caps, so it shows whether the
likelihood goes on rising when the least variances are made smaller.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from stress import FAMILIES, log_uniform

import hpfr_pm as hp

KINDS = ["tied", "floored", "change from baseline"]
#: The options that give some rows a variance of their own, and so can make a pole.
OPTIONS = {
    "plain": {},
    "scale": {"scale": "C(t)"},
    "noise_scale": {"noise_scale": "C(t)"},
    "outlying": {"noise": hp.OutlyingReadings()},
    "unstructured": {"random": "0 + C(t)", "random_cov": "full", "kernel": None},
}
#: A variance is divided by this number to see whether the likelihood still rises.
PUSH = 1.2
#: One row that is fitted exactly gains log(PUSH)/2, which is 0.09. This much is no rounding.
RISE = 0.02


def table(rng, kind):
    subjects = int(log_uniform(rng, 10, 80))
    visits = int(rng.integers(3, 7))
    t = np.arange(visits)
    y = rng.normal(size=(subjects, 1)) + rng.normal(0.3, 0.2, (subjects, 1)) * t
    y = y + log_uniform(rng, 0.2, 1) * rng.standard_t(5, y.shape)
    if kind == "tied":
        y = np.round(y / log_uniform(rng, 0.3, 3))
    elif kind == "floored":
        y = np.maximum(y - np.quantile(y, rng.uniform(0.1, 0.7)), 0)
    else:
        y = y - y[:, :1]
    subject = np.repeat(np.arange(subjects), visits)
    return pd.DataFrame({"subject": subject, "t": np.tile(t, subjects), "y": y.ravel()})


def pushes(params):
    """Yield the parameters with some rows' variance made smaller, and the others' kept."""
    names = params.index
    variances = names.str.contains("variance")
    for name in names[variances]:
        yield params.mask(names == name, params / PUSH)
    yield params.mask(variances, params / PUSH)
    less_noise = params.mask(names == "noise.variance", params / PUSH)
    yield less_noise.mask(names == "noise.inflation", params * PUSH)
    yield params.mask(variances | (names == "family.gamma"), params / PUSH)
    for option, smaller in (
        ("scale", params.mask(variances, params / PUSH)),
        ("noise_scale", less_noise),
    ):
        slopes = names.str.startswith(option)
        yield smaller.mask(slopes, params + np.log(PUSH) / 2)
        for name in names[slopes]:
            yield params.mask(names == name, params - np.log(PUSH) / 2)


def still_rises(model, params):
    def loglik(point):
        try:
            return model.loglik(point)
        except hp.DataError:
            return -np.inf

    return max(map(loglik, pushes(params))) > model.loglik(params) + RISE


def one(index):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([2027, index])
    kind = KINDS[index % len(KINDS)]
    option = list(OPTIONS)[index % len(OPTIONS)]
    options = {"kernel": [None, "exponential"][rng.integers(2)]} | OPTIONS[option]
    family = FAMILIES[index % len(FAMILIES)]
    row = {"index": index, "kind": kind, "option": option, "family": family}
    try:
        data = table(rng, kind)
        model = hp.HPFR("y ~ C(t)", data, subject="subject", time="t", family=family, **options)
        fit = model.fit(progress=False)
        pole = fit.solution.estimate.pole is not None
        rises = still_rises(model, fit.params)
    except Exception as error:
        return row | {"result": "error", "error": repr(error)}
    if fit.converged:
        return row | {"result": "pole called a maximum" if rises else "maximum"}
    return row | {"result": "warned of a pole" if pole else "warned of no convergence"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in (("first", 0), ("sets", 180), ("jobs", 2)):
        parser.add_argument(f"--{flag}", type=int, default=default)
    arguments = parser.parse_args()
    indices = range(arguments.first, arguments.first + arguments.sets)
    found = pd.DataFrame(Parallel(arguments.jobs)(map(delayed(one), indices)))
    print(pd.crosstab(found["kind"], found["result"], margins=True).to_string())
    print(found[~found["result"].isin(["maximum", "warned of a pole"])].to_string())
