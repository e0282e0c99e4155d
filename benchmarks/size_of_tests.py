"""How often the Wald and likelihood-ratio tests reject a true null, on simulated trials.

Usage: python benchmarks/size_of_tests.py [--scale 0.75] [--jobs 1]

Subjects have 8 visits and lie in three arms. Errors are a random intercept plus noise, with a
squared-exponential process where a study says so. The size of a bootstrap test is found with one
bootstrap draw a replication, pooled (the warp-speed method), so each costs four fits.
"""

import argparse
import time
from functools import partial

import numpy as np
import pandas as pd

import hpfr_pm as hp
from hpfr_pm import parallel

TIMES = np.arange(8.0)
LEVELS = 0.05, 0.01
SEED = 1


def trial(rng, subjects, heavy=True, process=False):
    sigma = 0.6 + 0.4 * np.eye(len(TIMES))
    sigma += process * 0.5 * np.exp(-0.5 * (np.subtract.outer(TIMES, TIMES) / 1.5) ** 2)
    error = rng.standard_normal((subjects, len(TIMES))) @ np.linalg.cholesky(sigma).T
    if heavy:
        error /= np.sqrt(rng.gamma(2, 0.5, (subjects, 1)))
    ids, t = np.repeat(np.arange(subjects), len(TIMES)), np.tile(TIMES, subjects)
    columns = {"id": ids, "t": t, "arm": np.array(list("abc"))[ids % 3], "x": rng.random(len(t))}
    return pd.DataFrame(columns).assign(y=0.3 * t + error.ravel())


def fit(formula, data, **options):
    options = {"subject": "id", "time": "t", "kernel": None} | options
    return hp.HPFR(formula, data, **options).fit(progress=False)


def wald(table, rows):
    laws = {"chi-square": "p_value", "F": "p_value_f"}
    return {f"Wald {law}, {n}": table.loc[rows[n], laws[law]] for n in rows for law in laws}


def terms(rng, subjects):
    data = trial(rng, subjects, process=True)
    table = fit("y ~ t + x + arm", data, kernel=hp.SquaredExponential()).wald_tests()
    return wald(table, {"covariate within subjects": "x", "factor between": "arm"})


def curves(rng, subjects, penalty=None):
    data = trial(rng, subjects)
    data["y"] += np.sin(data["t"])
    basis = hp.BSpline(8 if penalty else 4, penalty=penalty)
    table = fit("y ~ 1", data, varying="1 + arm", basis=basis).wald_tests()
    kind = "penalised curve" if penalty else "curve"
    return wald(table, {f"one {kind}": "varying[arm[T.b]]", f"a factor's {kind}s": "varying[arm]"})


def ratios(rng, subjects):
    data = trial(rng, subjects)
    null = fit("y ~ t", data)
    larger = {
        "ratio, factor between": fit("y ~ t + arm", data),
        "ratio, random slope": fit("y ~ t", data, random="1 + t"),
        "ratio, correlated random slope": fit("y ~ t", data, random="1 + t", random_cov="full"),
    }
    return {name: hp.likelihood_ratio_test(null, one).p_value for name, one in larger.items()}


def student(rng, subjects):
    data = trial(rng, subjects, heavy=False)
    fits = fit("y ~ t", data, family="normal"), fit("y ~ t", data)
    return {"ratio, Student-t against normal": hp.likelihood_ratio_test(*fits).p_value}


def simulated(rng, subjects, name, **larger):
    data = trial(rng, subjects, heavy=False)
    fits = [fit("y ~ t", data, **{"family": "normal"} | options) for options in ({}, larger)]
    test = hp.likelihood_ratio_test(*fits, n_simulations=1, seed=rng, progress=False)
    return {f"bootstrap, {name}": (test.statistic, test.simulated[0])}


#: A study, and its replications for each number of subjects.
STUDIES = [
    (terms, {30: 250, 120: 400}),
    (curves, {30: 500, 120: 500}),
    (partial(curves, penalty="auto"), {30: 300, 120: 300}),
    (ratios, {30: 400}),
    (student, {30: 500}),
    (partial(simulated, name="kernel", kernel=hp.SquaredExponential()), {30: 150}),
    (partial(simulated, name="contaminated", family="contaminated"), {30: 200}),
]


def replicate(study, subjects, number, index):
    return study(np.random.default_rng([SEED, number, subjects, index]), subjects)


def rejections(values):
    """Return the share rejected at each level, and the standard error of the first."""
    values, error = np.array(values), np.sqrt(0.05 * 0.95 / len(values))
    if values.ndim == 2:  # the pooled critical value has as much error again
        observed, drawn = values.T
        values = (1 + np.sum(drawn >= observed[:, None] - 1e-4, axis=1)) / (1 + len(drawn))
        error *= np.sqrt(2)
    return {f"{level:.0%}": 100 * np.mean(values <= level) for level in LEVELS} | {
        "se": 100 * error
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--scale", type=float, default=0.75, help="multiplies the replications")
    parser.add_argument("--jobs", type=int, default=1)
    options, rows, start = parser.parse_args(), [], time.process_time()
    for number, (study, sizes) in enumerate(STUDIES):
        for subjects, count in sizes.items():
            job, began = partial(replicate, study, subjects, number), time.process_time()
            outcomes = parallel.in_order(
                job, range(int(count * options.scale)), n_jobs=options.jobs
            )
            results = pd.DataFrame([o.value for o in outcomes if o.error is None])
            facts = {
                "subjects": subjects,
                "replications": len(results),
                "failed": len(outcomes) - len(results),
                "warned": sum(bool(outcome.warnings) for outcome in outcomes),
                "seconds": time.process_time() - began,
            }
            rows += [{"test": n} | rejections(results[n].tolist()) | facts for n in results]
    print(pd.DataFrame(rows).round(1).to_string(index=False))
    print(f"{time.process_time() - start:.0f} CPU seconds in this process")


if __name__ == "__main__":
    main()
