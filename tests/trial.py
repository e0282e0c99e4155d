"""A small simulated trial, for the tests of the workflow."""

import numpy as np
import pandas as pd

import hpfr_pm as hp


def trial(seed=0, subjects=18, visits=7, drop=0.0):
    """Student-t curves in three arms. Rows are shuffled, and `drop` of them are lost."""
    rng, t = np.random.default_rng(seed), np.arange(visits, dtype=float)
    sigma = 0.6 + np.exp(-0.5 * (np.subtract.outer(t, t) / 1.5) ** 2) + 0.2 * np.eye(visits)
    error = rng.standard_normal((subjects, visits)) @ np.linalg.cholesky(sigma).T
    error /= np.sqrt(rng.gamma(2, 0.5, (subjects, 1)))
    ids = np.repeat(np.arange(subjects), visits)
    table = pd.DataFrame({"id": ids + 101, "t": np.tile(t, subjects)})
    table["arm"] = np.array(["a", "b", "c"])[ids % 3]
    table["x"] = rng.uniform(0, 3, len(table))
    table["y"] = 10 + 0.5 * table["t"] + table["x"] + error.ravel()
    return table.sample(frac=1 - drop, random_state=seed)


def build(formula="y ~ t + x", data=None, **options):
    options = {"subject": "id", "time": "t"} | options
    return hp.HPFR(formula, trial() if data is None else data, **options)


def scale_matrix(params, t):
    """Σ of the default model, written out."""
    gaps = np.subtract.outer(t, t) / params.get("kernel.lengthscale[t]", 1)
    process = params.get("kernel.variance", 0) * np.exp(-0.5 * gaps**2)
    noise = params["noise.variance"] * np.eye(len(t))
    return process + params.get("random.variance[Intercept]", 0) + noise


def marginal(params, rows):
    return (rows["y"] - params["Intercept"] - rows[["t", "x"]] @ params[["t", "x"]]).to_numpy()


def beat_the_blues(complete=True):
    """BtheB as a long table. Three of its 100 patients have no reading after the baseline."""
    from conftest import dataset

    months = {f"bdi.{month}m": month for month in (2, 4, 6, 8)}
    wide = dataset("HSAUR", "BtheB").rename(columns=months | {"bdi.pre": "pre", "rownames": "id"})
    long = wide.melt(["id", "pre", "drug", "treatment"], [2, 4, 6, 8], "month", "bdi")
    long["month"] = long["month"].astype(int)
    return long.dropna() if complete else long


def mmrm(formula, data, time="month", **options):
    """A model with an unstructured covariance."""
    free = {"random": f"0 + C({time})", "random_cov": "full", "kernel": None, "family": "normal"}
    return hp.HPFR(formula, data, **{"subject": "id", "time": time} | free | options)
