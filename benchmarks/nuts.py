"""NUTS on the paper's Scheme V (simulated, n = 61): model.sample against hand-written PyMC.

    python benchmarks/nuts.py [nutpie] [pymc]

Each side runs in a new process with empty caches, on one core: 4 chains of 1,000 + 1,000 draws,
with the same sampler and the same priors. Effective draws are the least bulk ESS of any parameter,
over the time after compiling. For model.sample that time includes r and the log-likelihood.
"""

import json
import os
import subprocess
import sys
import tempfile
import time


def clocks():
    """Wall and CPU seconds. The C compiler's count as ours."""
    return time.perf_counter(), sum(os.times()[:4])


def packaged(model, sampler, marks):
    from hpfr_pm.bayes.target import Target

    whiten = Target.whiten  # the first step after compiling

    def marked(*arguments, **options):
        marks.append(clocks())
        whiten(*arguments, **options)

    Target.whiten = marked
    return model.sample(seed=1, sampler=sampler, cores=1, progress=False).idata


def by_hand(model, sampler, marks):
    import numpy as np
    import pymc as pm

    from hpfr_pm.bayes.priors import defaults

    data, priors = model.data, defaults(model.likelihood.space, model.likelihood.solver)
    y = data["y"].to_numpy().reshape(20, 61)
    x, w = (data[name].to_numpy()[:61, None] for name in "xw")
    basis = model.likelihood.space.design.rows.mean[:61]
    mu, sigma = np.array([[*prior.arguments.values()] for prior in [*priors.values()][:20]]).T
    with pm.Model() as graph:
        beta = pm.Normal("varying", mu, sigma)
        variance, length, slope, noise, nu = (
            getattr(pm, prior.law)(name.partition("[")[0], **prior.arguments)
            for name, prior in [*priors.items()][20:]
        )
        scale = variance * pm.gp.cov.ExpQuad(1, length)(x) + slope * (w @ w.T) + noise * np.eye(61)
        pm.MvStudentT("y", nu=nu, mu=pm.math.dot(basis, beta), scale=scale, observed=y)
    if sampler == "nutpie":
        import nutpie

        compiled = nutpie.compile_pymc_model(graph)
        marks.append(clocks())
        return nutpie.sample(
            compiled, draws=1000, tune=1000, chains=4, cores=1, seed=1, progress_bar=False
        )
    return pm.sample(
        model=graph,
        chains=4,
        cores=1,
        random_seed=1,
        nuts_sampler="pymc",
        progressbar=False,
        callback=lambda **_: marks or marks.append(clocks()),
    )


def run(side, sampler):
    began, marks = clocks(), []
    import hpfr_pm as hp

    model = hp.HPFR(
        "y ~ 1",
        hp.simulate.scheme("V", seed=1),
        subject="subject",
        time="t",
        varying="1",
        basis=hp.BSpline(knots=18),
        random="0 + w",
        kernel=hp.SquaredExponential("x"),
    )
    idata = {"hpfr_pm": packaged, "by hand": by_hand}[side](model, sampler, marks)
    ended = clocks()
    import arviz as az

    names = list(dict.fromkeys(name.partition("[")[0] for name in model.param_names))
    sizes = az.ess(idata, var_names=names)
    ess = min(float(sizes[name].min()) for name in names)
    found = {"least ESS": ess, "divergences": int(idata.sample_stats["diverging"].sum())}
    for index, clock in enumerate(("wall", "CPU")):
        found[f"cold start to result, {clock} s"] = ended[index] - began[index]
        found[f"effective draws a {clock} second"] = ess / (ended[index] - marks[0][index])
    found["mean of family.nu"] = float(idata.posterior["family.nu"].mean())
    print(json.dumps(found))


def cold(side, sampler):
    with tempfile.TemporaryDirectory() as folder:
        settings = {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}
        done = subprocess.run(
            [sys.executable, __file__, "--run", side, sampler],
            env=os.environ | settings | {"OPENBLAS_NUM_THREADS": "1"},
            capture_output=True,
            text=True,
        )
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def main(samplers):
    from importlib.metadata import version

    import pandas as pd

    for sampler in samplers:
        table = pd.DataFrame({side: cold(side, sampler) for side in ("hpfr_pm", "by hand")})
        table["ratio"] = table["hpfr_pm"] / table["by hand"]
        print(f"PyMC {version('pymc')}, sampler {sampler}\n{table.round(2)}\n", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        run(*sys.argv[2:])
    else:
        main(sys.argv[1:] or ["nutpie", "pymc"])
