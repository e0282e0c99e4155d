"""The same normal-family models in other packages, at their default settings.

Each function goes from the table to standard errors, and returns its log-likelihood.
"""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import formulaic
import numpy as np

import hpfr_pm as hp


def fixed_effects(case):
    if "varying" in case.options:
        inner = np.linspace(case.data.t.min(), case.data.t.max(), case.options["basis"].knots)
        inner = inner[1:-1].tolist()
        formula = f"1 + bs(t, knots={inner})"
    else:
        formula = case.formula.partition("~")[2]
    return formulaic.model_matrix(formula, case.data, output="numpy").__wrapped__


def gpboost(case):
    import gpboost

    data, ids, slope = case.data, case.data.subject.factorize()[0], {}
    if "w" in data:
        slope = {"group_rand_coef_data": data[["w"]].to_numpy(), "ind_effect_group_rand_coef": [1]}
        slope["drop_intercept_group_rand_effect"] = [True]
    kernel = "exponential" if case.options.get("kernel") == hp.Exponential() else "gaussian"
    process = {"gp_coords": data[["t"]].to_numpy(float), "cov_function": kernel}
    options = {"group_data": ids, "cluster_ids": ids, "num_parallel_threads": 1}
    model = gpboost.GPModel(**process, **slope, **options)
    model.fit(data.y.to_numpy(), X=fixed_effects(case))
    model.get_coef(std_err=True)
    model.get_cov_pars(std_err=True)
    return -model.get_current_neg_log_likelihood()


def mixedlm(case):
    from statsmodels.formula.api import mixedlm

    with warnings.catch_warnings(action="ignore"):
        model = mixedlm(
            case.formula, case.data, groups="subject", re_formula=case.options["random"]
        )
        fit = model.fit(reml=False)
        assert len(fit.bse)
    return fit.llf


def pymc_map(case):
    """A flat-prior MvNormal over subjects padded to one length. It gives no standard errors."""
    import pymc as pm
    import pytensor.tensor as pt

    data, matrix = case.data, fixed_effects(case)
    at = data.subject.factorize()[0], data.groupby("subject").cumcount().to_numpy()

    def padded(values):
        result = np.zeros((at[0].max() + 1, at[1].max() + 1, *np.shape(values)[1:]))
        result[at] = values
        return result

    t, w, real = (padded(v) for v in (data.t, data.get("w", 1.0), 1.0))
    if real.all() and (t == t[0]).all():
        t, w, real = t[0], w[0], real[0]
    start = np.log([data.y.std() / 2] * 3 + [np.ptp(data.t) / 10])
    with pm.Model():
        beta = pm.Flat("beta", shape=matrix.shape[1], initval=np.linalg.lstsq(matrix, data.y)[0])
        sd, effect, noise, length = pt.exp(pm.Flat("logs", shape=4, initval=start))
        lags = (t[..., :, None] - t[..., None, :]) ** 2
        cov = sd**2 * pt.exp(-0.5 * lags / length**2) * (real[..., :, None] * real[..., None, :])
        cov += effect**2 * (w[..., :, None] * w[..., None, :])
        cov += (noise**2 * real + (1 - real) / (2 * np.pi))[..., None] * np.eye(t.shape[-1])
        pm.MvNormal("y", padded(matrix) @ beta, cov, observed=padded(data.y))
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            return -pm.find_MAP(progressbar=False, return_raw=True)[1].fun


def has_nlme():
    check = ["Rscript", "-e", "library(nlme)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def nlme(case):
    """Return the log-likelihood and the seconds of a fit, timed inside R after a warm-up."""
    matrix = fixed_effects(case)
    names = [f"a{index}" for index in range(matrix.shape[1])]
    random = f"~ {case.options.get('random', '1')} | subject"
    kernel = "NULL" if "kernel" in case.options else "corGaus(form = ~ t | subject, nugget = TRUE)"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        case.data.assign(**dict(zip(names, matrix.T, strict=True))).to_csv(path)
        script = f"""library(nlme); d <- read.csv("{path}")
            warm <- lme(y ~ 1, head(d, 150), ~ 1 | subject)
            s <- system.time(m <- lme(y ~ 0 + {" + ".join(names)}, d, {random}, {kernel},
                method = "ML", control = lmeControl(returnObject = TRUE)))
            cat(sprintf("%.6f", logLik(m)), s[["elapsed"]])"""
        output = subprocess.run(
            ["Rscript", "-e", script], capture_output=True, text=True, check=True
        )
    return tuple(map(float, output.stdout.split()))
