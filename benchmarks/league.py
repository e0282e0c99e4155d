"""Forecast held-out subjects of real tables, beside a Gaussian mixed model and a quantile forest.

    python benchmarks/league.py [--clinical PATH | --others | --untouched]
                                [--sets NAME ...] [--seeds 0 1]

In five folds of subjects, each held-out subject shows the first half of its rows, and the rest are
forecast. Everything is chosen inside the training fold. Forecasts are kept in output/league, so a
run that is cut short goes on where it stopped; delete that folder after changing the library.
docs/methods/forecasts.md defines the scores.
"""

import argparse
import contextlib
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import tables
from joblib import Parallel, delayed

import hpfr_pm as hp

FOLDS = 5
OUTPUT = Path("output/league")
#: The percent of rows that each scored interval should hold.
LEVELS = (80, 95)
#: The CRPS is twice the mean loss of the quantiles, here taken at these probabilities.
PROBABILITIES = (np.arange(40) + 0.5) / 40
#: A risk is the chance of a reading below one of these percentiles of its table.
PERCENTILES = (20, 80)
#: What a user of nlme would fit: a Gaussian random line with exponential correlation.
GAUSSIAN = {"random": "1 + t", "random_cov": "full", "kernel": hp.Exponential(), "family": "normal"}
#: Scores are given as multiples of this method's.
BASE = "Gaussian, bootstrap"


def default_model(data):
    """Return the library's default model around a spline in time."""
    options = {"subject": "id", "time": "t", "varying": "1"}
    for knots in (3, 2):
        # A table may have too few distinct times for so many knots.
        with contextlib.suppress(hp.DataError):
            return hp.HPFR("y ~ 1", data, basis=hp.BSpline(knots), **options)
    return hp.HPFR("y ~ 1", data, **options)


def splits(data, seed):
    """Yield each fold's training rows, and its subjects' shown and hidden rows."""
    code, ids = pd.factorize(data.id, sort=True)
    fold = (np.random.default_rng(seed).permutation(len(ids)) % FOLDS)[code]
    by_subject = data.groupby("id").t
    shown = by_subject.cumcount() < by_subject.transform("size") // 2
    for index in range(FOLDS):
        held = fold == index
        yield data[~held], data[held & shown], data[held & ~shown]


def fits(train, bounds):
    """Yield each fit's label, the fit, and the intervals that are scored with it."""
    model = default_model(train)
    yield "Gaussian", model.replace(**GAUSSIAN).fit(progress=False), ["bootstrap"]
    yield "defaults", model.fit(progress=False), ["bootstrap", "calibrated"]
    chosen = hp.select(model, progress=False).fit
    yield "select", chosen, ["bootstrap", "calibrated"]
    if bounds is not None:
        # Bounds leave the likelihood alone, so `select` would choose the same model with them.
        bounded = chosen.model.replace(response_bounds=bounds)
        yield "select with bounds", bounded.fit(progress=False), ["calibrated"]


def crps(quantiles, y):
    """Return each row's continuous ranked probability score, from its quantiles."""
    error = y.to_numpy()[:, None] - quantiles
    return 2 * np.mean(error * (PROBABILITIES - (error < 0)), axis=1)


def model_answers(fit, interval, history, new, thresholds):
    """Return a fit's forecasts, and the seconds that its first limits took."""
    options = {"history": history, "interval": interval, "seed": 0}
    start = time.process_time()
    answers = fit.predict(new, **options)[["estimate"]]
    seconds = time.process_time() - start
    for level in LEVELS:
        limits = fit.predict(new, level=level / 100, **options)
        answers[f"lower {level}"] = limits.lower
        answers[f"upper {level}"] = limits.upper
    answers["crps"] = crps(fit.quantile(new, PROBABILITIES, **options).to_numpy(), new.y)
    for percentile, threshold in thresholds.items():
        answers[f"risk {percentile}"] = fit.probability(new, below=threshold, **options)
    band = fit.predict(new, simultaneous=True, **options)
    answers["in band"] = new.y.between(band.lower, band.upper).astype(float)
    return answers, seconds


def forest_answers(train, history, new, thresholds):
    """Return the quantile forest's forecasts. It has no band for a whole path."""
    from forest import QuantileForest

    values, weights = QuantileForest(train).law(history, new)
    cumulative = weights.cumsum(axis=1)

    def quantile(probability):
        return values[np.arange(len(new)), np.argmax(cumulative >= probability, axis=1)]

    answers = pd.DataFrame({"estimate": np.sum(values * weights, axis=1)}, new.index)
    for level in LEVELS:
        answers[f"lower {level}"] = quantile(0.5 - level / 200)
        answers[f"upper {level}"] = quantile(0.5 + level / 200)
    answers["crps"] = crps(np.column_stack([quantile(p) for p in PROBABILITIES]), new.y)
    for percentile, threshold in thresholds.items():
        answers[f"risk {percentile}"] = np.sum(weights * (values < threshold), axis=1)
    return answers


def fold_answers(train, history, new, thresholds, bounds):
    """Yield each method's forecasts of one fold, with the CPU time to fit and to give limits."""
    start = time.process_time()
    for label, fit, intervals in fits(train, bounds):
        fitting = time.process_time() - start
        for interval in intervals:
            answers, seconds = model_answers(fit, interval, history, new, thresholds)
            yield answers.assign(method=f"{label}, {interval}", seconds=fitting + seconds)
        start = time.process_time()
    answers = forest_answers(train, history, new, thresholds)
    yield answers.assign(method="quantile forest", seconds=time.process_time() - start)


def forecasts(name, data, bounds, seed):
    """Return a row for each hidden row of a table and each method."""
    path = OUTPUT / f"{name} {seed}.csv"
    if path.exists():
        return pd.read_csv(path)
    warnings.simplefilter("ignore")
    thresholds = {percentile: np.percentile(data.y, percentile) for percentile in PERCENTILES}
    found = []
    for fold, (train, history, new) in enumerate(splits(data, seed)):
        for answers in fold_answers(train, history, new, thresholds, bounds):
            found.append(answers.assign(id=new.id, y=new.y, fold=fold))
    rows = pd.concat(found).assign(set=name, seed=seed)
    for percentile, threshold in thresholds.items():
        rows[f"event {percentile}"] = rows.y < threshold
    if bounds is not None:
        low, high = bounds
        rows["below bound"] = rows["lower 95"] < low
        rows["above bound"] = rows["upper 95"] > (np.inf if high is None else high)
    rows.to_csv(path, index=False)
    return rows


def by_set(rows):
    """Score each method on each table, over all seeds."""
    scores = {}
    for level in LEVELS:
        inside = rows.y.between(rows[f"lower {level}"], rows[f"upper {level}"])
        scores[f"cover {level}"] = 100.0 * inside
    miss = np.maximum(rows["lower 95"] - rows.y, 0) + np.maximum(rows.y - rows["upper 95"], 0)
    scores["score"] = rows["upper 95"] - rows["lower 95"] + 2 / 0.05 * miss
    scores["crps"] = rows.crps
    scores["rmse"] = (rows.y - rows.estimate) ** 2
    scores["seconds"] = rows.seconds
    if "below bound" in rows:
        scores["impossible"] = 50.0 * rows["below bound"] + 50.0 * rows["above bound"]
    means = pd.DataFrame(scores).groupby([rows.method, rows.set], sort=False).mean()
    means["rmse"] **= 0.5
    for name in ("score", "crps", "rmse"):
        means[name] = means[name].div(means[name][BASE], level="set")
    return means


def overall(scores, rows):
    """Sum up each method: tables count alike, but for the band, where subjects are pooled."""
    by_method = scores.groupby("method", sort=False)
    ratios = np.exp(np.log(scores[["score", "crps", "rmse"]]).groupby("method").mean())
    paths = rows.groupby(["method", "set", "seed", "id"])["in band"].min()
    table = pd.DataFrame(index=rows.method.unique())
    for level in LEVELS:
        table[f"off {level}"] = (scores[f"cover {level}"] - level).abs().groupby("method").mean()
    table["lowest 95"] = by_method["cover 95"].min()
    table["score"] = ratios.score
    table["worst score"] = by_method.score.max()
    table["crps"] = ratios.crps
    table["rmse"] = ratios.rmse
    table["paths in band"] = 100 * paths.groupby("method").mean()
    if "impossible" in scores:
        table["impossible"] = by_method.impossible.mean()
    table["seconds"] = by_method.seconds.median()
    return table


def risks(rows):
    """Return the Brier scores, and how often events came in each fifth of the range of risks."""
    pooled = pd.concat(
        pd.DataFrame({"method": rows.method, "risk": rows[f"risk {p}"], "came": rows[f"event {p}"]})
        for p in PERCENTILES
    ).reset_index(drop=True)
    brier = ((pooled.risk - pooled.came) ** 2).groupby(pooled.method, sort=False).mean()
    fifth = pd.cut(pooled.risk.clip(0, 1), np.arange(6) / 5, include_lowest=True).rename("fifth")
    shares = pooled.groupby(["method", fifth], observed=True).agg(
        rows=("risk", "size"), risk=("risk", "mean"), came=("came", "mean")
    )
    gaps = (shares.came - shares.risk).abs().groupby("method").max()
    return pd.DataFrame({"Brier": brier, "largest gap": gaps}), shares


def report(rows):
    """Print the scores of each table, and then of all together."""
    scores = by_set(rows)
    for column in scores.columns.drop("seconds"):
        digits = 3 if column in ("score", "crps", "rmse") else 1
        print(f"\n{column}\n{scores[column].unstack(0, sort=False).round(digits).to_string()}")
    print(f"\nCoverage and impossible limits in percent; scores as multiples of those of {BASE}.")
    print(overall(scores, rows).round(3).to_string())
    summary, shares = risks(rows)
    print(f"\nRisks of a reading below a table's percentiles {PERCENTILES}, pooled.")
    print(summary.round(4).to_string())
    print(shares.loc[[BASE, "select, calibrated"]].round(3).to_string())


def chosen_tables(arguments):
    """Yield the name, the rows and the response's bounds of each table that was asked for."""
    if arguments.clinical:
        clinical = tables.clinical(arguments.clinical)
        for name in arguments.sets or clinical:
            yield name, clinical[name], tables.clinical_bounds(name)
        return
    group = tables.OTHERS if arguments.others else tables.LEAGUE
    for name in arguments.sets or (tables.UNTOUCHED if arguments.untouched else group):
        yield name, tables.load(name), None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--clinical", type=Path, help="a CSV file with columns table, id, t and y")
    which.add_argument("--others", action="store_true", help="eight more tables")
    which.add_argument("--untouched", action="store_true", help="tables that were not tuned on")
    parser.add_argument("--sets", nargs="+", help="only these tables")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="each makes five folds")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    jobs = [
        delayed(forecasts)(*table, seed)
        for table in chosen_tables(arguments)
        for seed in arguments.seeds
    ]
    report(pd.concat(Parallel(arguments.jobs, verbose=1)(jobs), ignore_index=True))
