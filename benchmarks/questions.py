"""Questions about one subject: how often a slope's interval holds the truth, and a risk's cost.

    python benchmarks/questions.py slopes [--sets 100]
    python benchmarks/questions.py speed [--table PATH]

PATH is the kidney table, as for speed.py. Without it, a simulated table of its size is used.
"""

import argparse
import warnings
from functools import partial

import cases
import numpy as np
import pandas as pd
from speed import on_one_thread, race

import hpfr_pm as hp

#: The scheme is simulated on a grid this many times as fine, from which true slopes are taken.
FINER = 5


def slope_coverage(scheme, seed):
    """Return the percent of a simulated table's true slopes that their 95% intervals hold."""
    fine = hp.simulate.scheme(scheme, n=60 * FINER + 1, seed=seed)
    curve = (fine["mean"] + fine["random"]).to_numpy().reshape(fine.subject.nunique(), -1)
    fine["slope"] = np.gradient(curve, fine.t.unique(), axis=1, edge_order=2).ravel()
    data = fine[fine.groupby("subject").cumcount() % FINER == 0]
    # The scheme's x and w are multiples of t, and are written so, for the slope to follow them.
    options = {"varying": "1", "basis": hp.BSpline(18), "random": "0 + t"}
    fit = hp.HPFR("y ~ 1", data, subject="subject", time="t", **options).fit(progress=False)
    found = fit.predict(data, target="slope", n_draws=1000, seed=seed)
    return 100 * data.slope.between(found.lower, found.upper).mean()


def slopes(sets):
    for scheme in ("I", "II"):
        covered = pd.Series([slope_coverage(scheme, seed) for seed in range(sets)])
        print(
            f"Scheme {scheme}: {covered.mean():.1f}% of slopes, with an se of {covered.sem():.1f}"
        )


def speed(path):
    case = cases.kidney(path) if path else cases.simulated(407, 50, 300)
    options = {"subject": "subject", "time": "t", "random": "1 + t", "kernel": hp.Exponential()}
    fit = hp.HPFR("y ~ t", case.data, **options).fit(progress=False)
    threshold = case.data.y.quantile(0.2)
    everyone = case.data.groupby("subject").tail(1).assign(t=lambda last: last.t + 2)
    longest = case.data.subject.value_counts().idxmax()
    history = case.data[case.data.subject == longest][:50].assign(subject=-1)
    one = history[-1:].assign(t=history.t.max() + 2)
    print("| Interval | One risk, ms | All risks, s | All forecasts, s |\n" + "| --- " * 4 + "|")
    for interval in ("plugin", "calibrated", "bootstrap"):
        options = {"interval": interval, "seed": 1, "progress": False}
        risk = partial(fit.probability, below=threshold, **options)
        _, (single,) = race(partial(risk, one, history=history), seconds=0.5)
        _, (risks, forecasts) = race(
            partial(risk, everyone), partial(fit.predict, everyone, **options)
        )
        print(f"| {interval} | {1e3 * single:.1f} | {risks:.2f} | {forecasts:.2f} |")


if __name__ == "__main__":
    on_one_thread()
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["slopes", "speed"])
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--table")
    arguments = parser.parse_args()
    if arguments.part == "slopes":
        slopes(arguments.sets)
    else:
        speed(arguments.table)
