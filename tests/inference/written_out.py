"""A small simulated trial with two eyes a subject, and its Σ in dense algebra."""

import numpy as np
from trial import build, trial

import hpfr_pm as hp

MODELS = {
    "plain": {"kernel": None, "family": "normal"},
    "process": {},
    "spread": {"kernel": hp.Same("eye"), "scale": "t", "noise_scale": "x", "weights": "w"},
    "long": {"kernel": None, "weights": "w", "family": hp.StudentT(nu=4)},  # the low-rank solver
}


def model(name, formula="y ~ t * arm", **options):
    data = trial(seed=3, subjects=24, visits=40 if name == "long" else 7, drop=0.15)
    data = data.assign(eye=np.where(data["t"] < 3, "left", "right"), w=1 + data["t"] % 3)
    if name == "spread":
        eyes = np.random.default_rng(0).normal(0, 1.5, (24, 2))
        data["y"] += eyes[data["id"] - 101, 1 * (data["eye"] == "left")]
    return build(formula, data.assign(site=data["id"] // 2), **MODELS[name] | options)


def blocks(fit, params):
    """Yield each subject's rows, A, y and Σ, at some parameters."""
    design = fit.solution.design
    for subject in range(len(design.rows.subjects)):
        span = design.rows.of(subject)
        rows = design.data.iloc[design.rows.position[span]]
        t, process = rows["t"].to_numpy(), params.get("kernel.variance", 0.0)
        if "eye" in rows:
            process = process * np.equal.outer(*[rows["eye"].to_numpy()] * 2)
        elif process:
            process *= np.exp(
                -0.5 * (np.subtract.outer(t, t) / params["kernel.lengthscale[t]"]) ** 2
            )
        noise = np.full(len(t), params["noise.variance"]) / np.asarray(rows.get("w", 1))
        if "noise_scale[x]" in params:
            x = rows["x"].to_numpy() - design.data["x"].min()
            noise *= np.exp(2 * params["noise_scale[x]"] * x)
        scale = np.exp(params.get("scale[t]", 0) * t)
        sigma = process + params["random.variance[Intercept]"] + np.diag(noise)
        yield rows, design.rows.mean[span], design.rows.y[span], sigma * np.outer(scale, scale)


def nu_of(fit, params):
    return params.get("family.nu", fit.model.family.fixed.get("nu", np.inf))
