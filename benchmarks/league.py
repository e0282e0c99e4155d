"""Forecast held-out subjects of real tables, beside the model that an nlme user would fit.

    python benchmarks/league.py [--others] [--sets NAME ...] [--seeds 0 1 2] [--jobs 2]

In five folds of subjects, each held-out subject shows the first half of its rows, and the rest are
forecast. Everything is chosen inside the training fold. Forecasts are kept in output/league, so a
run that is cut short goes on where it stopped; delete that folder after changing the library.
"""

import argparse
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import tables
from joblib import Parallel, delayed

import hpfr_pm as hp

FOLDS, LEVELS, OUTPUT = 5, (0.8, 0.95), Path("output/league")
YARDSTICK = {
    "random": "1 + t",
    "random_cov": "full",
    "kernel": hp.Exponential(),
    "family": "normal",
}
#: Each way to get a fit from the default model, and the intervals that are scored with it.
FITS = {
    "yardstick": (lambda model: model.replace(**YARDSTICK).fit(progress=False), ["bootstrap"]),
    "defaults": (lambda model: model.fit(progress=False), ["bootstrap", "calibrated"]),
    "scale": (lambda model: model.replace(scale="t").fit(progress=False), ["bootstrap"]),
    "select": (lambda model: hp.select(model, progress=False).fit, ["bootstrap", "calibrated"]),
}
BASE = "yardstick, bootstrap"


def default_model(data):
    options = {"subject": "id", "time": "t", "varying": "1"}
    try:
        return hp.HPFR("y ~ 1", data, basis=hp.BSpline(3), **options)
    except hp.DataError:  # too few times
        return hp.HPFR("y ~ 1", data, basis=hp.BSpline(2), **options)


def splits(data, seed):
    """Yield each fold's training rows, and its subjects' shown and hidden rows."""
    code, ids = pd.factorize(data.id, sort=True)
    fold = (np.random.default_rng(seed).permutation(len(ids)) % FOLDS)[code]
    by_subject = data.groupby("id").t
    shown = by_subject.cumcount() < by_subject.transform("size") // 2
    for held in (fold == index for index in range(FOLDS)):
        yield data[~held], data[held & shown], data[held & ~shown]


def forecasts(name, seed):
    """Return a row for each hidden row, method and level."""
    path, found = OUTPUT / f"{name} {seed}.csv", []
    if path.exists():
        return pd.read_csv(path)
    warnings.simplefilter("ignore")
    for train, history, new in splits(tables.load(name), seed):
        for label, (make, intervals) in FITS.items():
            start = time.process_time()
            fit = make(default_model(train))
            fitting = time.process_time() - start
            for interval in intervals:
                start, seconds = time.process_time(), None
                for level in LEVELS:
                    table = fit.predict(
                        new, history=history, interval=interval, level=level, seed=0
                    )
                    seconds = seconds or fitting + time.process_time() - start
                    facts = {"method": f"{label}, {interval}", "level": level, "seconds": seconds}
                    found.append(table[["estimate", "lower", "upper"]].assign(y=new.y, **facts))
    (table := pd.concat(found).assign(set=name)).to_csv(path, index=False)
    return table


def by_set(rows):
    """Score each set and method, over all seeds."""
    outside = np.maximum(rows.lower - rows.y, 0) + np.maximum(rows.y - rows.upper, 0)
    rows = rows.assign(
        covered=100.0 * (outside == 0),
        score=rows.upper - rows.lower + 2 / (1 - rows.level) * outside,
        square=(rows.y - rows.estimate) ** 2,
    )
    names = ["covered", "score", "square", "seconds"]
    low, high = (
        rows[rows.level == level].groupby(["method", "set"], sort=False)[names].mean()
        for level in LEVELS
    )
    columns = {
        "cover 80": low.covered,
        "cover 95": high.covered,
        "score": high.score.div(high.score[BASE], level="set"),
        "rmse": high.square.div(high.square[BASE], level="set") ** 0.5,
        "seconds": high.seconds,
    }
    return pd.DataFrame(columns)


def overall(scores):
    def geometric(values):
        return np.exp(np.log(values).mean())

    return scores.groupby("method", sort=False).agg(
        **{
            "off 80": ("cover 80", lambda values: (values - 80).abs().mean()),
            "off 95": ("cover 95", lambda values: (values - 95).abs().mean()),
            "lowest 95": ("cover 95", "min"),
            "score": ("score", geometric),
            "worst score": ("score", "max"),
            "rmse": ("rmse", geometric),
            "seconds": ("seconds", "median"),
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--others", action="store_true", help="the tables that were not tuned on")
    parser.add_argument("--sets", nargs="+")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    names = arguments.sets or (tables.OTHERS if arguments.others else tables.LEAGUE)
    jobs = (delayed(forecasts)(*job) for job in product(names, arguments.seeds))
    scores = by_set(pd.concat(Parallel(arguments.jobs, verbose=1)(jobs), ignore_index=True))
    for column, digits in (("cover 80", 1), ("cover 95", 1), ("score", 3), ("rmse", 3)):
        print(f"\n{column}\n{scores[column].unstack(0, sort=False).round(digits).to_string()}")
    print("\nCoverage in points; score and RMSE as multiples of the yardstick's; seconds a fold.")
    print(overall(scores).round(3).to_string())
