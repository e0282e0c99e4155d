"""One replication of each study. Its number alone fixes its random draws."""

import numpy as np

import hpfr_pm as hp

SEED = 2017
LEVELS = (80, 90, 95)
METHODS = {"PL0": "normal", "PL1": "plugin", "BTS": "bootstrap"}
MODELS = {
    "N": hp.Normal(),
    "T": hp.StudentT(nu=4),
    "T1": hp.StudentT(),
    "SL": hp.Slash(nu=1.3),
    "SL1": hp.Slash(),
}
FIXED = ("N", "T", "SL")
SCHEMES = ("I", "II", "III", "IV", "V", "VI")
CASES = ("interpolation", "extrapolation")


def generator(*key):
    return np.random.default_rng([SEED, *key])


def fit(data, model):
    options = {"varying": "1", "basis": hp.BSpline(knots=18), "random": "0 + w"}
    options |= {"kernel": hp.SquaredExponential("x"), "family": MODELS[model]}
    return hp.HPFR("y ~ 1", data, subject="subject", time="t", **options).fit(progress=False)


def hold_out(data, case, rng):
    """Split off 31 of the last subject's 61 rows. Its other 30 are fitted with the rest."""
    own = data[data.subject == data.subject.max()]
    test = own.sample(31, random_state=rng).sort_index() if case == "interpolation" else own[30:]
    return data.drop(test.index), test


def rmse(estimate, truth):
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


def intervals(fitted, rows, target, methods, tables, rng):
    """Yield the coverage and the length of each method at each level."""
    truth = rows.y if target == "response" else rows.random
    for method in methods:
        options = {"target": target, "interval": METHODS[method], "seed": rng.integers(2**32)}
        for level in LEVELS:
            found = fitted.predict(rows, level=level / 100, **options)
            values = 100 * truth.between(found.lower, found.upper), found.upper - found.lower
            for table, value in zip(tables, values, strict=True):
                yield {"table": table, "method": method, "level": level, "value": value.mean()}


def observed_subjects(scheme, n, rng):
    """Tables 2 to 5. Disturbed subjects are left out of the random terms' figures."""
    data = hp.simulate.scheme(scheme, n=n, seed=rng)
    grid, ordinary = data.head(n), data[~data.disturbed]
    for model in MODELS:
        fitted = fit(data, model)
        mean = fitted.predict(grid, target="mean", interval=None).estimate
        cells = [{"table": 2, "value": rmse(mean, grid["mean"])}]
        if model in FIXED:
            random = fitted.predict(ordinary, target="random", interval=None).estimate
            cells.append({"table": 3, "value": rmse(random, ordinary.random)})
            if scheme in ("I", "II", "V"):
                cells += intervals(fitted, ordinary, "random", METHODS, (4, 5), rng)
        key = {"scheme": scheme, "case": n, "model": model, "converged": fitted.converged}
        yield from (key | cell for cell in cells)


def new_subject(scheme, rng, models=FIXED, random_terms=False):
    """Tables 6 to 8, and if asked the coverage of four subjects' random terms at every 3rd row."""
    data = hp.simulate.scheme(scheme, n_subjects=21, seed=rng)
    for case in CASES:
        train, test = hold_out(data, case, rng)
        for model in models:
            fitted = fit(train, model)
            cells = [
                {"table": 6, "value": rmse(fitted.predict(test, interval=None).estimate, test.y)}
            ]
            cells += intervals(fitted, test, "response", ["BTS"], (7, 8), rng)
            if random_terms and case == CASES[0]:
                found = intervals(
                    fitted, data[data.subject <= 4][::3], "random", ["BTS"], (7, 8), rng
                )
                cells += (cell | {"case": "random terms"} for cell in found)
            key = {"scheme": scheme, "case": case, "model": model, "converged": fitted.converged}
            yield from (key | cell for cell in cells)


def tables(number):
    """Return one replication of every cell of Tables 2 to 8."""
    cells = []
    for index, scheme in enumerate(SCHEMES):
        for n in (31, 61) if scheme != "VI" else ():
            cells += observed_subjects(scheme, n, generator(0, number, index, n))
        if scheme not in ("III", "IV"):
            cells += new_subject(scheme, generator(1, number, index))
    return cells


def coverage(number):
    """Return one replication of the bootstrap's coverage under every scheme."""
    return [
        cell
        for index, scheme in enumerate(SCHEMES)
        for cell in new_subject(scheme, generator(2, number, index), ("T", "T1"), True)
        if cell["table"] == 7
    ]


def consistency(number):
    """Return the error of a new subject's predicted curve as its history grows, in Scheme II."""
    rng, cells = generator(3, number), []
    subject = hp.simulate.scheme("II", n=641, n_subjects=1, seed=rng).assign(subject=0)
    others, shuffled = hp.simulate.scheme("II", seed=rng), subject.sample(frac=1, random_state=rng)
    for model in FIXED:
        fitted = fit(others, model)
        for n in (5, 10, 20, 40, 80, 160, 320, 640):
            found = fitted.predict(subject, history=shuffled[:n], target="curve", interval=None)
            value = rmse(found.estimate, subject["mean"] + subject.random)
            cells.append({"case": n, "model": model, "value": value, "converged": fitted.converged})
    return cells
