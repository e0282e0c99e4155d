"""The sensitivity analysis of a trial: its size and power in simulation, and its cost.

    python benchmarks/dropout.py size [--trials 400] [--jobs 2]
    python benchmarks/dropout.py power [--trials 400] [--jobs 2]
    python benchmarks/dropout.py cost [--table PATH]

PATH is `antidepressant_data` of the R package rbmi, as a CSV file. Without it, the cost is measured
on a simulated trial of the same size.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special
from speed import on_one_thread, race

import hpfr_pm as hp

MMRM = {"subject": "id", "time": "t", "random": "0 + C(t)", "random_cov": "full", "kernel": None}
#: The treatment's effect at the last visit, in standard deviations, where there is one.
EFFECT = 0.9
#: A wild subject's departures from the mean are this many times the usual size.
WILDNESS = 6
#: With this log odds of leaving after each visit but the last, 30% have left by the third visit.
LEAVING = -1.9


def simulated(seed, effect=0.0, wild=0.0, subjects=80, visits=3):
    """Two equal arms. The higher a subject's last reading, the likelier it is to leave."""
    rng = np.random.default_rng(seed)
    times = np.arange(1, visits + 1)
    sigma = 0.4 + 0.6 * 0.5 ** np.abs(np.subtract.outer(times, times))
    y = rng.multivariate_normal(np.zeros(visits), sigma, subjects)
    y[rng.permutation(subjects)[: round(wild * subjects)]] *= WILDNESS
    arm = np.arange(subjects) % 2
    y -= effect * np.outer(arm, times / visits)
    stays = rng.random(y.shape) > special.expit(LEAVING + y)
    seen = np.column_stack([np.ones(subjects, bool), np.cumprod(stays, axis=1)[:, :-1] > 0])
    subject, visit = np.nonzero(seen)
    names = np.array(["control", "treated"])
    return pd.DataFrame(
        {"id": subject, "t": times[visit], "arm": names[arm[subject]], "y": y[seen]}
    )


def rejections(seed, effect, wild):
    """Test one trial under each family and strategy. A failed analysis gives NaN."""
    warnings.simplefilter("ignore")
    data = simulated(seed, effect, wild)
    found = {"dropout": 1 - (data.t == data.t.max()).sum() / data.id.nunique()}
    for family in ("normal", "t"):
        fit = hp.HPFR("y ~ arm * C(t)", data, family=family, **MMRM).fit(method="reml")
        try:
            table = fit.sensitivity("arm", strategy=["mar", "jump"], progress=False)
        except hp.DataError:
            continue
        for row in table.itertuples():
            found[f"{family}, {row.strategy}"] = float(row.p_value < 0.05)
    return found


def study(trials, jobs, effect, wild):
    results = Parallel(jobs)(delayed(rejections)(seed, effect, wild) for seed in range(trials))
    table = pd.DataFrame(results)
    summary = {"percent": 100 * table.mean(), "se": 100 * table.sem(), "trials": table.count()}
    print(f"Effect {effect}, with {wild:.0%} wild subjects\n{pd.DataFrame(summary).round(1)}")


def cost(path):
    formula, covariates = "y ~ C(t) * arm", None
    data = simulated(0, EFFECT, subjects=172, visits=4)
    if path:
        names = {"PATIENT": "id", "VISIT": "t", "THERAPY": "arm", "CHANGE": "y"}
        data = pd.read_csv(path).rename(columns=names)
        formula, covariates = "y ~ C(t) * (BASVAL + arm)", "BASVAL"

    def fit():
        return hp.HPFR(formula, data, family="normal", **MMRM).fit(method="reml", progress=False)

    (fitted,), (single,) = race(fit)
    options = {"covariates": covariates, "delta": np.linspace(0, 5, 20), "progress": False}
    start = time.process_time()
    fitted.sensitivity("arm", strategy=["mar", "jump", "copy", "increments"], **options)
    seconds = time.process_time() - start
    print(f"Four strategies and 20 deltas: {seconds:.1f} s, or {seconds / single:.0f} single fits")


if __name__ == "__main__":
    on_one_thread()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["size", "power", "cost"])
    parser.add_argument("--trials", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--table")
    arguments = parser.parse_args()
    if arguments.part == "cost":
        cost(arguments.table)
    elif arguments.part == "size":
        study(arguments.trials, arguments.jobs, effect=0.0, wild=0.0)
    else:
        study(arguments.trials, arguments.jobs, effect=EFFECT, wild=0.05)
