"""The same normal-family models in other packages, at their default settings.

Each function goes from the table to standard errors, and returns its log-likelihood.
"""

import io
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd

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


def r_has(package):
    """Tell whether the `Rscript` on the path can load a package."""
    check = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def run_r(script, data=None):
    """Run R code, in which a table is `d`, and return what it prints."""
    with tempfile.TemporaryDirectory() as folder:
        if data is not None:
            path = Path(folder) / "data.csv"
            data.to_csv(path)
            script = f'd <- read.csv("{path.as_posix()}")\n{script}'
        command = ["Rscript", "-e", script]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def mmrm_table(name):
    """Fetch one of the tables that come with the R package mmrm."""
    return pd.read_csv(io.StringIO(run_r(f"write.csv(mmrm::{name})")))


def mmrm(case):
    """Return REML's log-likelihood, and the seconds of a fit and one contrast, timed inside R."""
    formula = case.formula.replace("C(t)", "visit")
    script = f"""library(mmrm); d$visit <- factor(d$t); d$subject <- factor(d$subject)
        warm <- mmrm(FEV1 ~ ARMCD + us(AVISIT | USUBJID), fev_data)
        job <- function() {{
            m <- mmrm({formula} + us(visit | subject), d)
            df_1d(m, as.numeric(seq_along(coef(m)) == length(coef(m))))
            logLik(m)
        }}
        seconds <- c()
        while (sum(seconds) < 1) {{
            s <- system.time(value <- job(), gcFirst = FALSE)
            seconds <- c(seconds, s[["user.self"]] + s[["sys.self"]])
        }}
        cat(sprintf("%.6f", value), median(seconds))"""
    return tuple(map(float, run_r(script, case.data).split()))


def nlme(case):
    """Return the log-likelihood and the seconds of a fit, timed inside R after a warm-up."""
    matrix = fixed_effects(case)
    names = [f"a{index}" for index in range(matrix.shape[1])]
    random = f"~ {case.options.get('random', '1')} | subject"
    kernel = "NULL" if "kernel" in case.options else "corGaus(form = ~ t | subject, nugget = TRUE)"
    script = f"""library(nlme)
        warm <- lme(y ~ 1, head(d, 150), ~ 1 | subject)
        s <- system.time(m <- lme(y ~ 0 + {" + ".join(names)}, d, {random}, {kernel},
            method = "ML", control = lmeControl(returnObject = TRUE)))
        cat(sprintf("%.6f", logLik(m)), s[["user.self"]] + s[["sys.self"]])"""
    data = case.data.assign(**dict(zip(names, matrix.T, strict=True)))
    return tuple(map(float, run_r(script, data).split()))
