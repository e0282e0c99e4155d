"""Time models with many parameters: the MMRM beside R's mmrm, and several markers together.

    python benchmarks/many_parameters.py [mmrm] [markers] [gain] [memory]

Times are CPU times on one thread, from the table to the standard errors. Without an `Rscript` that
has mmrm, only our own times are given, and only for the tables that do not come with it.
"""

import sys
import time
import tracemalloc
from functools import partial

import cases
import numpy as np
import peers
from speed import on_one_thread, ours, race

import hpfr_pm as hp


def analysis(case, family):
    """Fit by REML and take the arms' contrasts at the last visit. Return REML's log-likelihood."""
    fit = case.model(family).fit(method="reml", progress=False)
    assert fit.converged
    assert fit.contrasts("arm", at={"t": case.data.t.max()}).se.notna().all()
    return fit.loglik


def mmrm():
    has_peer = peers.r_has("mmrm")
    trials = cases.public_trials() + (cases.mmrm_trials(peers.mmrm_table) if has_peer else [])
    print(
        "| Table | Ours, s | mmrm, s | Times as fast | Log-likelihood gain | Student-t / normal |"
    )
    print("| --- " * 6 + "|")
    for case in trials:
        jobs = [partial(analysis, case, family) for family in ("normal", "t")]
        (loglik, _), (seconds, heavy) = race(*jobs)
        theirs, their_seconds = peers.mmrm(case) if has_peer else (np.nan, np.nan)
        print(
            f"| {case.name} | {seconds:.3f} | {their_seconds:.3f} | {their_seconds / seconds:.1f} "
            f"| {loglik - theirs:+.4f} | {heavy / seconds:.1f} |",
            flush=True,
        )


def markers():
    case = cases.markers()
    (loglik,), (seconds,) = race(partial(ours, case), least=1)
    print(f"{case.name}: {seconds:.2f} s, log-likelihood {loglik:.4f}")


def gain():
    """Forecast each marker of every third patient from its first half, stacked and alone."""
    model = cases.markers().model("t")
    data = cases.markers().data
    held = data.subject % 3 == 0
    later = data.t > data.groupby("subject").t.transform("median")
    stacked = model.replace(data=data[~held]).fit(progress=False)
    print("| Marker | RMSE alone | Stacked, as a multiple | With the others' later readings too |")
    print("| --- " * 4 + "|")
    for name in data.m.unique():
        own = data.m == name
        curve = "y ~ t + I(t**2)"
        line = {"random": "1 + t", "random_cov": "full", "kernel": hp.Exponential()}
        alone = hp.HPFR(curve, data[own & ~held], subject="subject", time="t", **line)
        new = data[held & own & later]
        errors = []
        for fit, shown in [
            (alone.fit(progress=False), own & ~later),
            (stacked, ~later),
            (stacked, ~(own & later)),
        ]:
            forecast = fit.predict(new, history=data[held & shown], interval="plugin")
            errors.append(np.sqrt(np.mean((forecast.estimate - new.y) ** 2)))
        base, together, helped = errors
        print(f"| {name} | {base:.3f} | {together / base:.2f} | {helped / base:.2f} |")


def memory():
    case = cases.large_trial(10_000, 20)
    tracemalloc.start()
    start = time.process_time()
    analysis(case, "normal")
    seconds = time.process_time() - start
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    print(
        f"{case.name}, {len(case.data):,} rows: {seconds:.0f} s, and {peak / 1e6:.0f} MB of arrays"
    )


if __name__ == "__main__":
    on_one_thread()
    parts = {"mmrm": mmrm, "markers": markers, "gain": gain, "memory": memory}
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()
