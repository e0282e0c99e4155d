"""Fit many awkward simulated data sets, and compare each maximum with a general optimiser's.

    python benchmarks/stress.py [--first 0] [--sets 1000] [--jobs 2]

The reference is L-BFGS-B on log variances, from the true values and from random starts. It uses
the library's likelihood and score, which the tests check against dense algebra, and nothing of
ECME. Its results are kept in output/, so a second run repeats only our fits.

A fit has *reached* the reference if it is at most 0.01 below. A likelihood with a pole has no
highest point, so the share is also given against the best of the runs that are not on one.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import optimize

import hpfr_pm as hp
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.mle.climbing.control import Control
from hpfr_pm.mle.climbing.ecme import ECME
from hpfr_pm.mle.climbing.poles import is_pole
from hpfr_pm.mle.derivatives import quadratic
from hpfr_pm.mle.problem import NOISE_FLOOR, Problem

FAMILIES = ["normal", "t", "slash", "contaminated"]
KERNELS = ["squared_exponential", "squared_exponential", "exponential", "matern", None]
RANDOM = [(None, "diagonal"), ("1", "diagonal"), ("1 + t", "diagonal"), ("1 + t", "full")]
STARTS = 10
CLOSE = 0.01
#: Every seventh set is of dense curves. Seven shares no factor with the number of families.
DENSE_EVERY = 7
REFERENCE = Path("output/stress_runs")


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def design(rng):
    """5 to 200 subjects with 1 to 60 rows, on a shared grid or at their own times."""
    subjects, most = int(log_uniform(rng, 5, 201)), int(log_uniform(rng, 1.5, 61))
    counts = rng.integers(1, most + 1, subjects) if rng.random() < 0.5 else np.full(subjects, most)
    shared = rng.random() < 0.5
    times = [
        np.linspace(0, 10, most)[:count] if shared else np.sort(rng.uniform(0, 10, count))
        for count in counts
    ]
    subject = np.repeat(np.arange(subjects), counts)
    columns = {"subject": subject, "t": np.concatenate(times), "arm": subject % 2}
    return pd.DataFrame(columns).assign(y=rng.normal(size=len(subject)))


def true_value(rng, name, family):
    if name.startswith(("kernel.variance", "random.variance")):
        return (rng.random() > 0.25) * log_uniform(rng, 0.1, 10) / (30 if "[t]" in name else 1)
    if name.startswith("kernel.lengthscale"):
        return log_uniform(rng, 0.05, 50)
    if name.startswith("random.correlation"):
        return rng.uniform(-1, 1)
    if name == "family.nu":
        ranges = {"t": (2, 50), "slash": (1, 20), "contaminated": (0.03, 0.5)}
        return log_uniform(rng, *ranges[family])
    ranges = {"noise.variance": (0.01, 1), "family.gamma": (0.02, 0.8)}
    return log_uniform(rng, *ranges[name]) if name in ranges else rng.normal()


def dense_curves(rng, family):
    """Curves like spectra: 30 to 100 close readings, little noise, and detail at up to 3 scales.

    The model has one lengthscale, so each scale can give a maximum, and the finest a narrow one.
    """
    subjects, rows = int(log_uniform(rng, 5, 61)), int(log_uniform(rng, 30, 101))
    shared = subjects > 8 or rng.random() < 0.5
    t = np.linspace(0, 10, rows) + (not shared) * rng.uniform(-3, 3, (subjects, rows)) / rows
    # The least noise is a hundred times the library's floor.
    length, noise = log_uniform(rng, 0.5, 5), log_uniform(rng, 1e-8, 1e-3)
    y, sd = rng.normal(size=(subjects, 1)) + np.sqrt(noise) * rng.normal(size=t.shape), 1.0
    for finer in np.cumprod([1, *rng.uniform(2, 5, rng.integers(3))]):
        angles = t[:, :, None] * rng.normal(0, finer / length, (subjects, 1, 100))
        waves = np.cos(angles + rng.uniform(0, 2 * np.pi, (subjects, 1, 100))).sum(axis=2)
        y, sd = y + sd * waves / np.sqrt(50), sd * log_uniform(rng, 1e-3, 0.1)
    if family != "normal":
        y /= np.sqrt(rng.gamma(2, 0.5, (subjects, 1)))
    subject = np.repeat(np.arange(subjects), rows)
    data = pd.DataFrame({"subject": subject, "t": t.ravel(), "arm": subject % 2, "y": y.ravel()})
    kernel = "squared_exponential" if rng.random() < 0.8 else hp.Matern(smoothness=2.5)
    model = hp.HPFR("y ~ t + arm", data, subject="subject", time="t", family=family, kernel=kernel)
    known = dict.fromkeys(model.param_names[:3], 0.0) | {"noise.variance": noise}
    known |= {"kernel.variance": 1.0, "kernel.lengthscale[t]": length}
    known |= {"random.variance[Intercept]": 1.0}
    return model, {name: true_value(rng, name, family) for name in model.param_names} | known


def is_dense(index):
    return index % DENSE_EVERY == DENSE_EVERY - 1


def make(index):
    """Return data set number `index` as a model, and the parameters that made it."""
    rng, family = np.random.default_rng([2026, index]), FAMILIES[index % 4]
    if is_dense(index):
        return dense_curves(rng, family)
    data, (random, random_cov) = design(rng), RANDOM[rng.integers(len(RANDOM))]
    options = {"random": random, "random_cov": random_cov, "kernel": KERNELS[rng.integers(5)]}
    model = hp.HPFR("y ~ t + arm", data, subject="subject", time="t", family=family, **options)
    truth = {name: true_value(rng, name, family) for name in model.param_names}
    y = hp.simulate.responses(model, truth, seed=rng).response.to_numpy(copy=True)
    if rng.random() < 0.3:
        odd, kind = data.subject.to_numpy() == 0, rng.integers(3)
        size = log_uniform(rng, 3, 100)
        y[odd] = [y[odd] * size, y[odd] + size * y.std(), y[odd]][kind]
        y[0] += size * y.std() * (kind == 2)
    return model.replace(data=data.assign(y=y)), truth


def climb(problem, start):
    """Run L-BFGS-B from one working vector, and return the highest log-likelihood and its place."""
    space, size = problem.space, problem.space.n_mean
    logged = np.array([p.kind not in ("factor", "probability") for p in space.parameters])
    lower, upper = np.array([(p.lower, p.upper) for p in space.parameters]).T
    lower = np.where(logged, np.log(np.maximum(lower, 1e-16)), lower)
    upper = np.where(logged, np.log(np.minimum(upper, 1e12)), upper)
    precision = quadratic(problem, problem.at(*space.split(start), 1)).least_squares
    root, best = np.linalg.inv(np.linalg.cholesky(precision)).T, [(-np.inf, start.tolist())]

    def loss(x):
        rest = np.where(logged, np.exp(np.minimum(x[size:], 50)), x[size:])
        beta, psi, shape = space.split(np.concatenate([start[:size] + root @ x[:size], rest]))
        noise = space.form.noise_index
        psi[noise] = max(psi[noise], NOISE_FLOOR * problem.level(psi))
        try:
            state = problem.at(beta, psi, shape, 1)
        except np.linalg.LinAlgError:
            return 1e12, np.zeros(len(x))
        score = quadratic(problem, state).score
        best.append((state.objective, state.working.tolist()))
        slope = np.concatenate([score[:size] @ root, score[size:] * np.where(logged, rest, 1)])
        return -state.objective, -slope

    x = np.clip(
        np.where(logged, np.log(np.maximum(start[size:], 1e-4)), start[size:]), lower, upper
    )
    bounds = [(None, None)] * size + list(zip(lower, upper, strict=True))
    options = {"maxfun": 150, "ftol": 1e-9, "maxcor": 20}
    optimize.minimize(loss, [*np.zeros(size), *x], jac=True, bounds=bounds, options=options)
    return max(best)


def problem_of(model):
    return Problem.build(model.likelihood.space, model.likelihood.solver, "auto")


def reference(index, model, truth):
    """Return the height and the end of each run, the highest first."""
    path = REFERENCE / f"{index}.json"
    if not path.exists():
        problem, rng = problem_of(model), np.random.default_rng([7, index])
        space, family = problem.space, FAMILIES[index % 4]
        starts = [truth] + [
            {name: true_value(rng, name, family) or 0.01 for name in truth}
            | {name: truth[name] for name in space.design.mean.names}
            for _ in range(STARTS - 1)
        ]
        with single_threaded_blas():
            ends = [climb(problem, space.working(space.read(start))) for start in starts]
        path.write_text(json.dumps(sorted(ends, reverse=True)))
    return json.loads(path.read_text())


def leads_to_pole(problem, end):
    """Tell whether the likelihood rises from the end of a run to a pole."""
    objective = ECME(problem)
    try:
        run = objective.begin(problem.at(*problem.space.split(np.array(end)), 2))
    except np.linalg.LinAlgError:
        return False
    return is_pole(problem, Control(1e-7).climb(objective, run))


def one(index):
    warnings.simplefilter("ignore")
    model, truth = make(index)
    row = {"index": index, "family": FAMILIES[index % 4], "rows": len(model.data)}
    ends = reference(index, model, truth)
    row |= {"parameters": len(truth), "reference": ends[0][0], "dense": is_dense(index)}
    try:
        start = time.process_time()
        fit = model.fit(progress=False)
        row |= {"seconds": time.process_time() - start, "loglik": fit.loglik}
        row |= {
            "converged": fit.converged,
            "misreported": abs(model.loglik(fit.params) - fit.loglik) > CLOSE,
        }
        above = [end for height, end in ends if not fit.loglik > height - CLOSE]
        row["reached but for poles"] = all(leads_to_pole(problem_of(model), end) for end in above)
        new = model.data.iloc[[0, -1]].assign(subject=[0, -1])
        predicted = fit.predict(new, seed=1, n_draws=500, n_parameter_draws=10)
        explained = (
            fit.se.drop(fit.at_boundary),
            fit.standard_errors("expected").drop(fit.at_boundary),
        )
        finite = [
            fit.params,
            *explained,
            fit.subjects,
            fit.random_effects,
            predicted.drop(columns="sd"),
        ]
        unexplained = not all(np.isfinite(table.to_numpy()).all() for table in finite)
        row["nan"] = unexplained or bool(
            fit.conf_int().isna().any(axis=None) or predicted.sd.isna().any()
        )
        str(fit.summary())
    except Exception as error:
        row["error"] = repr(error)
    return row


def report(table):
    table = table.reindex(columns=dict.fromkeys([*table.columns, "error"]))
    table["reached"] = table.loglik > table.reference - CLOSE
    table["higher"] = table.loglik > table.reference + CLOSE
    shares = table[["converged", "reached", "reached but for poles", "higher"]].astype(float)
    print(f"{len(table)} simulated data sets; {table.error.notna().sum()} exceptions;")
    print(f"{table.nan.sum()} with an unexplained NaN;")
    print(f"{table.misreported.sum()} whose log-likelihood is not that of their estimates.")
    kinds = table.dense.map({True: "dense", False: "sparse"})
    parts = [shares.groupby(by).mean().T for by in (table.family, kinds)]
    print((100 * pd.concat(parts, axis=1).assign(all=shares.mean())).round(1).to_string())
    print(f"Seconds a fit: median {table.seconds.median():.2f}, most {table.seconds.max():.1f}.")
    missed = table[~(table.reached & shares.converged.eq(1) & table.nan.eq(False))]
    missed = missed.assign(short=missed.reference - missed.loglik)
    columns = ["family", "rows", "parameters", "converged", "reached but for poles", "nan", "short"]
    print(missed.set_index("index")[[*columns, "error"]].to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for option, default in (("first", 0), ("sets", 1000), ("jobs", 2)):
        parser.add_argument(f"--{option}", type=int, default=default)
    arguments = parser.parse_args()
    REFERENCE.mkdir(parents=True, exist_ok=True)
    indices = range(arguments.first, arguments.first + arguments.sets)
    report(pd.DataFrame(Parallel(arguments.jobs, verbose=1)(map(delayed(one), indices))))
