"""Measure penalised splines and whole-curve bands on simulated data.

python benchmarks/curves.py [replications]
"""

import sys

import numpy as np
import pandas as pd

import hpfr_pm as hp

BASES = {
    "18 knots": hp.BSpline(18),
    "40 knots": hp.BSpline(40),
    "40 knots, penalised": hp.BSpline(40, penalty="auto"),
}


def fit(data, basis):
    options = {"random": "0 + w", "kernel": hp.SquaredExponential("x"), "family": hp.StudentT(4)}
    model = hp.HPFR("y ~ 1", data, subject="subject", time="t", varying="1", basis=basis, **options)
    return model.fit(progress=False)


def holds(band, truth):
    return (band.lower.to_numpy() <= truth.to_numpy()) & (truth.to_numpy() <= band.upper.to_numpy())


def splines(replications):
    """Return the mean curve's RMSE and coverage in Scheme V, with its own mean and a smooth one."""
    rows = []
    for seed in range(replications):
        paper = hp.simulate.scheme("V", seed=[8, seed])
        gentle = 0.8 * np.sin(paper.t / 2)
        smooth = paper.assign(y=paper.y - paper["mean"] + gentle, mean=gentle)
        for mean, data in (("the paper's", paper), ("0.8 sin(t/2)", smooth)):
            grid = data[data.subject == 1]
            for name, basis in BASES.items():
                fitted = fit(data, basis)
                band, whole = (
                    fitted.coefficient_curves(grid.t, simultaneous=s) for s in (False, True)
                )
                rows.append(
                    {
                        "mean": mean,
                        "basis": name,
                        "rmse": np.sqrt(np.mean((band.estimate - grid["mean"]) ** 2)),
                        "pointwise": 100 * holds(band, grid["mean"]).mean(),
                        "whole": 100.0 * holds(whole, grid["mean"]).all(),
                        "df": fitted.smoothing.df.iloc[0],
                    }
                )
    return pd.DataFrame(rows).groupby(["mean", "basis"], sort=False).agg(["mean", "sem"])


def bands(replications):
    """Return how often a 95% simultaneous band holds a subject's whole curve, in Scheme II."""
    rows = []
    for seed in range(replications):
        data = hp.simulate.scheme("II", seed=[9, seed])
        fitted, new = fit(data, BASES["18 knots"]), data[data.subject <= 4]
        row = {}
        for name, history in (("all rows seen", None), ("first half seen", new[new.t < 0])):
            band = fitted.predict(
                new, target="curve", history=history, simultaneous=True, seed=seed
            )
            inside = pd.Series(holds(band, new["mean"] + new.random), new.index)
            row[name] = 100 * inside.groupby(new.subject).all().mean()
        rows.append(row)
    return pd.DataFrame(rows).agg(["mean", "sem"]).T


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    print(splines(count).round(4).to_string(), bands(count).round(1).to_string(), sep="\n\n")
