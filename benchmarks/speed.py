"""Time whole fits, from the table to the standard errors, beside the peers in one run.

python benchmarks/speed.py [real] [peers] [families] [lapack] [select] [path of the kidney table]

Times are CPU times on one thread.
"""

import os
import subprocess
import sys
import time
from functools import partial

import cases
import numpy as np
import peers
import tables
from scipy.linalg import lapack

import hpfr_pm as hp
from hpfr_pm.mle.derivatives import quadratic

HEAVY = ("t", "slash", "contaminated")
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
HEAD = "| Work | Rows | Peer | Ours, s | Peer, s | Times faster | Log-likelihood gain |\n"
HEAD += "| --- " * 7 + "|"


def ours(case, family="normal"):
    fit = case.model(family).fit(progress=False)
    assert fit.converged
    assert len(fit.se)
    return fit.loglik


def race(*functions, seconds=2.0, least=3):
    """Run the functions in turn, once to warm up and then repeatedly; return values and medians."""
    values, times = [function() for function in functions], []
    while len(times) < least or np.sum(times) < seconds:
        times.append([])
        for function in functions:
            start = time.process_time()
            function()
            times[-1].append(time.process_time() - start)
    return values, np.median(times, axis=0)


def show(case, peer, logliks, seconds):
    """Print one contest, and return how many times faster we were; NaN if our maximum is lower."""
    ratio = seconds[1] / seconds[0] if logliks[0] >= logliks[1] - 1e-3 else np.nan
    print(
        f"| {case.name} | {len(case.data):,} | {peer} | {seconds[0]:.3f} | {seconds[1]:.3f} "
        f"| {ratio:.1f} | {logliks[0] - logliks[1]:+.3f} |",
        flush=True,
    )
    return ratio


def contest(case, name, peer, **options):
    return show(case, name, *race(partial(ours, case), partial(peer, case), **options))


def real():
    print(HEAD)
    ratios = [contest(cases.real(n), "GPBoost", peers.gpboost, seconds=1) for n in tables.LEAGUE]
    print(
        f"\nMedian {np.median(ratios):.2f}, least {np.min(ratios):.2f}, most {np.max(ratios):.2f}"
    )


def kidney(path):
    print(HEAD)
    case = cases.kidney(path)
    (loglik,), (seconds,) = race(partial(ours, case))
    start = time.process_time()
    theirs = peers.gpboost(case)
    show(case, "GPBoost", (loglik, theirs), (seconds, time.process_time() - start))
    new = case.data.groupby("subject").tail(1).assign(t=lambda last: last.t + 0.5)
    forecast = partial(case.model("t").fit(progress=False).predict, new, seed=1)
    _, seconds = race(partial(ours, case, "t"), forecast)
    print(f"\nStudent-t: {seconds[0]:.2f} s; {len(new)} bootstrap forecasts: {seconds[1]:.2f} s")


def large(nu=None):
    return [cases.simulated(*size, nu) for size in ((200, 20, 40), (2000, 20, 40), (20, 300, 300))]


def against_peers():
    print(HEAD)
    sizes = (250, 15, 45), (1800, 15, 45), (16, 260, 320)
    kernels = [cases.scheme_five(), cases.milk(), *(cases.simulated(*size) for size in sizes)]
    no_kernel = cases.simulated(2000, 20, 40)
    no_kernel.name, no_kernel.options = f"{no_kernel.name}, no kernel", cases.sleepstudy().options
    linear = [cases.sleepstudy(), no_kernel]
    contests = [("GPBoost", peers.gpboost, kernels), ("MixedLM", peers.mixedlm, linear)]
    for name, peer, work in [*contests, ("PyMC find_MAP", peers.pymc_map, kernels[:2])]:
        for case in work:
            contest(case, name, peer)
    for case in [*kernels[:3], *linear] if peers.r_has("nlme") else ():
        (loglik,), (seconds,) = race(partial(ours, case), seconds=0.5)
        theirs, their_seconds = peers.nlme(case)
        show(case, "nlme", (loglik, theirs), (seconds, their_seconds))


def families():
    print("| Work | Data | Normal, s | t | slash | contaminated |\n" + "| --- " * 6 + "|")
    for label, nu in (("Gaussian", None), ("t, ν = 4", 4)):
        for case in large(nu):
            _, times = race(*(partial(ours, case, family) for family in ("normal", *HEAVY)))
            ratios = " | ".join(f"{ratio:.2f}" for ratio in times[1:] / times[0])
            print(f"| {case.name} | {label} | {times[0]:.3f} | {ratios} |")
    _, times = race(*(partial(ours, cases.sleepstudy(), family) for family in HEAVY))
    print(
        "\nsleepstudy without a kernel, seconds:",
        dict(zip(HEAVY, times.round(3).tolist(), strict=True)),
    )


def against_lapack():
    print(
        "| Work | Likelihood and score, ms | potrf + potri, ms | Multiple |\n" + "| --- " * 4 + "|"
    )
    for case in large():
        fit = case.model().fit(progress=False)
        problem, point, params = (
            fit.solution.problem(),
            fit.solution.space.split(fit.solution.estimate.working),
            fit.params,
        )
        matrices = []
        for _, times in case.data.groupby("subject").t:
            lags = np.subtract.outer(*[times.to_numpy()] * 2) / params["kernel.lengthscale[t]"]
            matrix = params["kernel.variance"] * np.exp(-(lags**2) / 2)
            matrix += params["random.variance[Intercept]"] + params["noise.variance"] * np.eye(
                len(times)
            )
            matrices.append(np.asfortranarray(matrix))
        _, seconds = race(
            lambda problem=problem, point=point: quadratic(problem, problem.at(*point, 1)),
            lambda matrices=matrices: [
                lapack.dpotri(lapack.dpotrf(matrix, 1, 0)[0], 1, 1)[1] for matrix in matrices
            ],
        )
        mine, bare = 1e3 * seconds
        print(f"| {case.name} | {mine:.1f} | {bare:.1f} | {mine / bare:.2f} |")


def selection():
    print("| Work | Times | Models | select, s |\n" + "| --- " * 4 + "|")
    case = cases.simulated(200, 10, 10, nu=4)
    visits = case.data.assign(t=case.data.groupby("subject").cumcount())
    spoilt = case.data.assign(y=case.data.y + 5 * (case.data.index % 33 == 0))
    long = cases.simulated(4, 1500, 1500).data
    work = {"shared": visits, "irregular": case.data, "with wild rows": spoilt, "long": long}
    for name, data in work.items():
        model = hp.HPFR("y ~ arm", data, subject="subject", time="t", varying="1")
        start = time.process_time()
        tried = hp.select(model, n_jobs=1, progress=False).table
        seconds = time.process_time() - start
        size = f"{data.subject.nunique()} x {len(data) // data.subject.nunique():,}"
        print(f"| {size} | {name} | {len(tried)} | {seconds:.1f} |")


def on_one_thread():
    """Run this script again on one thread, since libraries read the count as they load."""
    if any(os.environ.get(name) != "1" for name in THREADS):
        limited = os.environ | dict.fromkeys(THREADS, "1")
        sys.exit(subprocess.run([sys.executable, *sys.argv], env=limited).returncode)


def main(arguments):
    on_one_thread()
    parts = {"real": real, "peers": against_peers, "families": families, "lapack": against_lapack}
    parts["select"] = selection
    for name in arguments or parts:
        parts.get(name, partial(kidney, name))()
        print()


if __name__ == "__main__":
    main(sys.argv[1:])
