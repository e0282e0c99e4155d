"""Coverage of `select` with calibrated intervals, where the paper's model is right or nearly so.

    python benchmarks/schemes.py [--sets 30] [--jobs 2]

Each simulated table is fitted, and 100 fresh ordinary subjects of its scheme show the first half of
their rows, or every other row. The rest are predicted.
"""

import argparse
import warnings

import pandas as pd
from joblib import Parallel, delayed

import hpfr_pm as hp

TIMES = 31


def one(name, seed):
    warnings.simplefilter("ignore")
    data = hp.simulate.scheme(name, n=TIMES, seed=[seed, 0])
    options = {"varying": "1", "random": "0 + w", "kernel": hp.SquaredExponential("x")}
    model = hp.HPFR("y ~ 1", data, subject="subject", time="t", **options)
    fit = hp.select(model, progress=False).fit
    fresh = hp.simulate.scheme(name, n=TIMES, n_subjects=100, seed=[seed, 1]).query("~disturbed")
    fresh, covered = fresh.assign(subject=-fresh.subject), {}
    for task, shown in (("forecast", fresh.t < 0), ("interpolation", fresh.index % TIMES % 2 == 0)):
        new = fresh[~shown]
        found = fit.predict(new, history=fresh[shown], interval="calibrated")
        covered[task] = 100 * new.y.between(found.lower, found.upper).mean()
    return covered


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=30)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--schemes", nargs="+", default=["I", "II", "V"])
    arguments = parser.parse_args()
    for name in arguments.schemes:
        jobs = (delayed(one)(name, seed) for seed in range(arguments.sets))
        table = pd.DataFrame(Parallel(arguments.jobs)(jobs)).agg(["mean", "sem"]).round(1)
        print(f"Scheme {name}, percent covered by 95% intervals\n{table}", flush=True)
