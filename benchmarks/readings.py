"""Outlying and censored readings: accuracy, detection, coverage and speed.

    python benchmarks/readings.py [error] [spoilt] [clean] [slope] [scheme] [speed] [uti PATH]

`uti` takes skewlmm's UTIdata as a CSV with the columns patient, month, rna and censored. `spoilt`
and `clean` use real tables; the other parts are simulated. `spoilt`, `slope`, `scheme` and `speed`
take a number of replications, as in `slope=100`.
"""

import sys
import time
import warnings
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import tables
from paper import replications

import hpfr_pm as hp
from hpfr_pm.likelihood.integrated import IntegratedLikelihood

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import brute_force

NOISE = hp.OutlyingReadings()
REAL = ("dietox", "sleepstudy", "Milk", "Spruce", "BodyWeight", "Oxboys", "phosphate", "Cigarette")
SPOILT_SHARE, SPOILT_BY = 0.03, (10, 20)


def show(table):
    print(pd.DataFrame(table).round(4).to_string(), "\n", flush=True)


def sampled_loglik(params, rows, rng, draws=20_000):
    """Estimate a Gaussian subject's likelihood without bias, by a particle filter over its sets.

    The kernel is expanded in its eigenvectors, so that each particle is a small Kalman filter.
    """
    roots, axes = np.linalg.eigh(brute_force.process(params, rows["t"], rows["t"]))
    loadings = (axes * np.sqrt(np.abs(roots)))[:, roots > 1e-6 * params["noise.variance"]]
    noise = params["noise.variance"] * np.array([1, params["noise.inflation"]])
    prior = np.log([1 - params["noise.share"], params["noise.share"]])
    size, e = loadings.shape[1], brute_force.residual(params, rows)
    mean, spread, mass, total = np.zeros((1, size)), np.eye(size)[None], np.ones(1), 0.0
    for row in rng.permutation(len(e)):
        cross, error = spread @ loadings[row], e[row] - mean @ loadings[row]
        variance = (cross @ loadings[row])[:, None] + noise
        heights = prior - (np.log(2 * np.pi * variance) + error[:, None] ** 2 / variance) / 2
        mass = (mass[:, None] * np.exp(heights)).ravel()
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        # Children above the bar all survive, and the rest in proportion to their mass.
        chance = np.minimum(mass * draws, 1)
        kept = np.flatnonzero(np.diff(np.floor(np.cumsum([rng.random(), *chance]))))
        parent, mass = kept // 2, mass[kept] / chance[kept]
        gain = cross[parent] / variance.ravel()[kept, None]
        mean = mean[parent] + gain * error[parent, None]
        spread = spread[parent] - gain[:, :, None] * cross[parent, None]
    return total + np.log(mass.sum())


def by_subject(of, params):
    space = of.likelihood.space
    return IntegratedLikelihood(space).evaluate(space.working(space.read(params)), 0).logliks


def error():
    """A subject's log-likelihood, less the exact one, at the true parameters."""
    found, rng = {}, np.random.default_rng(0)
    for share, inflation in (0.03, 100), (0.1, 50), (0.3, 10):
        true = brute_force.TRUTH | {"noise.share": share, "noise.inflation": inflation}
        for n in 5, 8, 12, 30, 60, 150:
            data = brute_force.series(20 if n <= 12 else 5, n, n, params=true)
            of = brute_force.model(data, noise=NOISE, family="normal")
            params = {name: true[name] for name in of.param_names}
            exact = [
                brute_force.Enumeration(params, rows).loglik
                if n <= 12
                else sampled_loglik(params, rows, rng, 3000)
                for _, rows in data.groupby("id")
            ]
            gaps = by_subject(of, params) - exact
            found[share, inflation, n] = {"mean": gaps.mean(), "largest": np.abs(gaps).max()}
    show(pd.DataFrame(found).T.rename_axis(["share", "inflation", "rows"]))
    found, flat = {}, brute_force.TRUTH | {"noise.share": 0, "kernel.variance": 0}
    for family, nu in ("normal", None), ("t", 4):
        for n in 5, 20, 100, 200:
            data = brute_force.censor(brute_force.series(5, n, n, nu=nu, params=flat), 2.3)
            of = brute_force.model(data, censored="flag", family=family, kernel=None)
            params = brute_force.truth(of)
            exact = [brute_force.Quadrature(params, rows).loglik for _, rows in data.groupby("id")]
            gaps, most = (
                by_subject(of, params) - exact,
                data.flag.ne("none").groupby(data.id).sum().max(),
            )
            found[family, n] = {
                "most censored": most,
                "mean": gaps.mean(),
                "largest": np.abs(gaps).max(),
            }
    show(pd.DataFrame(found).T)


def uti(path):
    """Three fits, less the log-likelihoods that quadrature gives."""
    both = pd.read_csv(path)
    left = both.assign(censored=both.censored.replace("right", "none"))
    options = {"subject": "patient", "time": "month", "kernel": None, "censored": "censored"}
    for data, family, exact in (
        (left, "normal", -412.04),
        (both, "normal", -417.5562),
        (both, "t", -369.595),
    ):
        fit = hp.HPFR("np.log10(rna) ~ 0 + C(month)", data, family=family, **options).fit()
        print(
            f"{family}: {fit.loglik:.4f} ({fit.loglik - exact:+.4f})", fit.params.round(4).tolist()
        )


def real_model(data):
    options = {"varying": "1", "basis": hp.BSpline(3), "random": "1 + t", "random_cov": "full"}
    return hp.HPFR("y ~ 1", data, subject="id", time="t", scale="t", **options)


def halves(name, turn):
    """Hide the last third of every other subject's rows."""
    data = tables.load(name)
    late = data.groupby("id").cumcount() >= np.ceil(2 * data.groupby("id").t.transform("size") / 3)
    hidden = late & (pd.factorize(data.id)[0] % 2 == turn % 2)
    return data[~hidden], data[hidden]


def spoilt(turns=10):
    """Move 3% of real readings by 10 to 20 of their noise sds, as the clean fit has those."""
    readings, forecasts = [], []
    for name in REAL:
        for turn in range(turns):
            (known, new), rng = halves(name, turn), np.random.default_rng(turn)
            clean = real_model(known).fit(progress=False)

            def jumps(rows, clean=clean, known=known, rng=rng):
                # A row's own noise: what its subject's r and its time make of φ.
                growth = np.exp(clean.params["scale[t]"] * rows.t.clip(upper=known.t.max()))
                sd = growth * np.sqrt(
                    clean.params["noise.variance"] / rows.id.map(clean.subjects.weight)
                )
                return sd * rng.uniform(*SPOILT_BY, len(rows)) * rng.choice([-1, 1], len(rows))

            moved = rng.permutation(len(known)) < round(SPOILT_SHARE * len(known))
            model = real_model(known.assign(y=known.y + moved * jumps(known)))
            fit = model.replace(noise=NOISE).fit(progress=False)
            marked = fit.readings.outlier_probability > 0.5
            # Real tables have wild readings of their own.
            before = real_model(known).replace(noise=NOISE).fit(progress=False).readings
            kind = np.where(moved, "spoilt marked", "others marked")
            fresh = marked[~moved & (before.outlier_probability <= 0.5)]
            readings.append(pd.DataFrame({"set": name, "kind": kind, "marked": marked}))
            readings.append(pd.DataFrame({"set": name, "kind": "newly marked", "marked": fresh}))
            new = new[new.id.isin(known.id[moved])]
            fits, wild = (clean, fit, model.fit(progress=False)), new.y + jumps(new)
            for interval in "bootstrap", "calibrated":
                before, after, plain = (one.predict(new, interval=interval, seed=0) for one in fits)
                width = before.upper - before.lower
                inside = [y.between(after.lower, after.upper) for y in (new.y, wild)]
                columns = {
                    "width": (after.upper - after.lower) / width,
                    "plain width": (plain.upper - plain.lower) / width,
                    "covered": 100 * ((1 - SPOILT_SHARE) * inside[0] + SPOILT_SHARE * inside[1]),
                    "clean covered": 100.0 * new.y.between(before.lower, before.upper),
                }
                forecasts.append(pd.DataFrame(columns).assign(set=name, interval=interval))
    readings, forecasts = (
        pd.concat([*parts, pd.concat(parts).assign(set="all")]) for parts in (readings, forecasts)
    )
    marks = 100 * readings.groupby(["set", "kind"], sort=False).marked.mean().unstack()
    groups = forecasts.groupby(["interval", "set"], sort=False)
    show(marks)
    show(groups.mean().assign(rows=groups.size()).sort_index(level=0, sort_remaining=False))


def clean():
    """The interval score at 95% with the option, over that without, on the tables as they are."""
    found = {}
    for name in REAL:
        scores = np.zeros(2)
        for known, new in (halves(name, turn) for turn in range(2)):
            for index, noise in enumerate((None, NOISE)):
                limits = (
                    real_model(known).replace(noise=noise).fit(progress=False).predict(new, seed=0)
                )
                outside = np.maximum(limits.lower - new.y, 0) + np.maximum(new.y - limits.upper, 0)
                scores[index] += np.sum(limits.upper - limits.lower + 40 * outside)
        found[name] = scores[1] / scores[0]
    show({"score": found | {"geometric mean": np.exp(np.log([*found.values()]).mean())}})


def slope(count=400):
    """Censor the lowest 30% of 50 subjects' 6 rows, and cover the true slope."""
    true, found = brute_force.TRUTH | {"noise.share": 0}, []
    for seed in range(count):
        data = brute_force.series(50, 6, 6, seed=seed, params=true)
        data = brute_force.censor(data, 1.27)  # the 30% point of y's law
        for label, flag in ("censored=", "flag"), ("limit as value", None):
            fit = brute_force.model(data, censored=flag, family="normal").fit(progress=False)
            low, high = fit.conf_int().loc["t"]
            share = data.flag.ne("none").mean()
            found.append(
                (label, share, fit.params["t"], 100 * (low < true["t"] < high), fit.converged)
            )
    columns = ["model", "censored", "slope", "covered", "converged"]
    show(pd.DataFrame(found, columns=columns).groupby("model").mean())


def scheme(count=60):
    """Cover the hidden rows of Scheme VI's noisy subject, as `make coverage` does, with ν free."""
    found = []
    for number in range(count):
        rng = replications.generator(2, number, 5)
        data = hp.simulate.scheme("VI", seed=rng)
        train, test = replications.hold_out(data, "interpolation", rng)
        plain = replications.fit(train, "T1")
        for label, fit in (
            ("plain", plain),
            ("outlying", plain.model.replace(noise=NOISE).fit(progress=False)),
        ):
            limits = fit.predict(test, seed=number)
            found.append((label, 100 * test.y.between(limits.lower, limits.upper).mean()))
    show(
        pd.DataFrame(found, columns=["noise", "covered"])
        .groupby("noise")
        .covered.agg(["mean", "sem"])
    )


def speed(repeats=3):
    """Time whole fits of 200 subjects of 20 rows, beside the plain fit of the clean table."""

    def seconds(data, **options):
        times = []
        for _ in range(repeats):
            start = time.process_time()
            fit = cases.Case("", data).model(**options).fit(progress=False)
            assert fit.converged
            assert len(fit.se)
            times.append(time.process_time() - start)
        return min(times)

    rng, found = np.random.default_rng(0), {}
    for family, nu in ("normal", None), ("t", 4):
        data = cases.irregular(200, 20, 20, nu=nu)
        jumps = 0.3 * rng.uniform(*SPOILT_BY, len(data)) * rng.choice([-1, 1], len(data))
        wild = data.assign(y=data.y + jumps * (rng.random(len(data)) < SPOILT_SHARE))
        plain = seconds(data, family=family)
        found[family] = {
            "plain, s": plain,
            "outlying, times": seconds(wild, family=family, noise=NOISE) / plain,
            "outlying on clean data, times": seconds(data, family=family, noise=NOISE) / plain,
            "10% censored, times": seconds(
                brute_force.censor(data, data.y.quantile(0.1)), family=family, censored="flag"
            )
            / plain,
        }
    show(found)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hp.DataWarning)
    parts = iter(sys.argv[1:] or ("error", "spoilt", "clean", "slope", "scheme", "speed"))
    for part in parts:
        print(part, flush=True)
        name, *count = part.split("=")
        uti(next(parts)) if name == "uti" else globals()[name](*map(int, count))
