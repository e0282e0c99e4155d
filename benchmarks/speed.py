"""Time whole fits, from the table to the standard errors, beside the peers in one run.

python benchmarks/speed.py [peers] [families] [lapack]
"""

import os
import subprocess
import sys
import time
from functools import partial

import cases
import numpy as np
import peers
from scipy.linalg import lapack

from hpfr_pm.mle.derivatives import quadratic

HEAVY = ("t", "slash", "contaminated")


def ours(case, family="normal"):
    fit = case.model(family).fit(progress=False)
    assert fit.converged
    assert len(fit.se)
    return fit.loglik


def race(*functions, seconds=2.0):
    """Run the functions in turn, once to warm up and then repeatedly; return values and medians."""
    values, times = [function() for function in functions], []
    while len(times) < 3 or np.sum(times) < seconds:
        times.append([])
        for function in functions:
            start = time.perf_counter()
            function()
            times[-1].append(time.perf_counter() - start)
    return values, np.median(times, axis=0)


def large(nu=None):
    return [cases.simulated(*size, nu) for size in ((200, 20, 40), (2000, 20, 40), (20, 300, 300))]


def against_peers(threads):
    def show(case, peer, logliks, seconds):
        counts = logliks[0] >= logliks[1] - 1e-3
        ratio = f"{seconds[1] / seconds[0]:.1f}" if counts else "does not count"
        print(
            f"| {case.name} | {peer} | {threads} | {seconds[0]:.3f} | {seconds[1]:.3f} | {ratio} "
            f"| {logliks[0] - logliks[1]:+.4f} |"
        )

    kernels, no_kernel = (
        [cases.scheme_five(), cases.milk(), *large()],
        cases.simulated(2000, 20, 40),
    )
    no_kernel.name, no_kernel.options = f"{no_kernel.name}, no kernel", cases.sleepstudy().options
    linear = [cases.sleepstudy(), no_kernel]
    contests = [("GPBoost", peers.gpboost, kernels), ("MixedLM", peers.mixedlm, linear)]
    for name, peer, work in [*contests, ("PyMC find_MAP", peers.pymc_map, kernels[:2])]:
        for case in work:
            show(case, name, *race(partial(ours, case), partial(peer, case, threads)))
    for case in [*kernels[:3], *linear] if peers.has_nlme() else ():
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


def with_threads(threads, *arguments):
    """Run this script again, because thread counts are read when libraries load."""
    limits = dict.fromkeys(
        ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(threads)
    )
    sys.stdout.flush()
    subprocess.run(
        [sys.executable, __file__, "--in", *arguments], env=os.environ | limits, check=True
    )


def main(arguments):
    if arguments[:1] == ["--in"]:
        threads = int(os.environ["OMP_NUM_THREADS"])
        parts = {
            "peers": partial(against_peers, threads),
            "families": families,
            "lapack": against_lapack,
        }
        return parts[arguments[1]]()
    for part in arguments or ("peers", "families", "lapack"):
        if part == "peers":
            print(
                "| Work | Peer | Threads | Ours, s | Peer, s | Times faster | Log-likelihood gain |"
            )
            print("| --- " * 7 + "|")
        for threads in (1, 2) if part == "peers" else (1,):
            with_threads(threads, part)
        print()


if __name__ == "__main__":
    main(sys.argv[1:])
