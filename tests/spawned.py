"""Every parallel path, run as a user's script would be where workers are spawned.

`test_parallel.py` starts it with the path to run. Each must give the numbers of a serial run.
"""

import multiprocessing
import sys
import warnings

import joblib
import numpy as np
from trial import build, trial

import hpfr_pm as hp


def loops(n_jobs):
    """Run every function that takes `n_jobs`, and gather some of their numbers."""
    models = [build("y ~ t + scale(x) + arm", family=family) for family in ("normal", "t")]
    fits = [build(kernel=kernel).fit() for kernel in (None, hp.Exponential())]
    leaving = build("y ~ t * arm", trial().query("t < 4 or id % 4 > 0"), kernel=None).fit()
    results = [
        hp.cross_validate(models, folds=2, n_jobs=n_jobs).scores.log_score,
        hp.compare(models, n_jobs=n_jobs).loglik,
        hp.select(models[0], keep=["scale", "noise_scale"], n_jobs=n_jobs).table.loglik,
        hp.select_knots(build("y ~ x", varying="1"), [2, 3], n_jobs=n_jobs).table.loglik,
        hp.likelihood_ratio_test(*fits, n_simulations=2, seed=1, n_jobs=n_jobs).simulated,
        leaving.sensitivity("arm", n_jobs=n_jobs).se,
    ]
    with joblib.parallel_config(n_jobs=n_jobs):
        results.append(fits[0].predict(interval="calibrated").lower)
    return np.concatenate(results)


def chains(cores, sampler, **options):
    model = build(**options)
    posterior = model.sample(20, tune=50, chains=2, cores=cores, seed=1, sampler=sampler)
    return posterior.idata.posterior["beta"].to_numpy()


def own_chains(cores):
    import pymc as pm

    with build().to_pymc(curves_at=trial()[:5]):
        options = {"nuts_sampler": "pymc", "progressbar": False, "random_seed": 1}
        idata = pm.sample(20, tune=50, chains=2, cores=cores, mp_ctx="spawn", **options)
    return idata.posterior["subject_curve"].to_numpy()


PATHS = {
    "loops": loops,
    "pymc": lambda cores: chains(cores, "pymc"),
    "nutpie": lambda cores: chains(cores, "nutpie", kernel=None),
    "to_pymc": own_chains,
}

if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    warnings.simplefilter("ignore")
    serial, parallel = (PATHS[sys.argv[1]](workers) for workers in (1, 2))
    np.testing.assert_allclose(parallel, serial, rtol=1e-6)
    print(f"{serial.size} numbers agree")
