"""Running nutpie's NUTS or PyMC's on a `Target`."""

import os
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply

from hpfr_pm.bayes.stacks import Op, groups_of, pm, unlogged
from hpfr_pm.bayes.target import Target
from hpfr_pm.symbolic import Array

#: Chains start this many approximate posterior sds from the mode, so that R-hat can tell.
_SPREAD = 1.5
#: A margin on the fall in log density at a start, which is very variable in few dimensions.
_FALL_MARGIN = 10
#: ArviZ's name for each statistic, which is PyMC's, and nutpie's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "step_size": "step_size",
    "n_steps": "n_steps",
    "tree_depth": "depth",
    "reached_max_treedepth": "maxdepth_reached",
    "acceptance_rate": "mean_tree_accept",
}


class Settings(NamedTuple):
    """What both samplers are told."""

    draws: int
    tune: int
    chains: int
    cores: int | None
    target_accept: float
    seed: int


class Chains(NamedTuple):
    """What both return. Each array is (chains, draws, ...)."""

    z: Array
    flags: Array  # the discrete latent variable, if there is one
    statistics: dict[str, Array]


def _start(target: Target, flags: Array, seed: Any) -> Array:
    """Draw a chain's first z."""
    z = _SPREAD * np.random.default_rng(seed).standard_normal(target.size)
    # Under a normal law the log density would fall by half this much, on average. Where it falls by
    # far more, the start is pulled back in.
    usual_fall = _SPREAD**2 * target.size
    lowest = target(0 * z, flags)[0] - usual_fall - _FALL_MARGIN
    while not target(z, flags)[0] >= lowest:
        z /= 2
    return z


def _cores(settings: Settings) -> int:
    """Count the chains that run at once. A container may allow fewer cores than it can see."""
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    return min(settings.chains, settings.cores or len(allowed) or os.cpu_count() or 1)


def has_nutpie() -> bool:
    """Tell whether nutpie is installed, with its undocumented way in for a Python density."""
    try:
        from nutpie.compiled_pyfunc import from_pyfunc
    except ImportError:
        return False
    return callable(from_pyfunc)


def with_nutpie(target: Target, flags: Array, settings: Settings, tick: Callable) -> Chains:
    """Sample with nutpie, a thread a chain."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    lock = threading.Lock()

    def keep(z: Array) -> dict[str, Array]:
        with lock:
            tick()
        return {"z": np.array(z)}

    compiled = from_pyfunc(
        target.size,
        lambda: partial(target, flags=flags),
        lambda *_: keep,
        [np.dtype("float64")],
        [(target.size,)],
        ["z"],
        make_initial_point_fn=partial(_start, target, flags),
    )
    options = settings._replace(cores=_cores(settings))._asdict()
    groups = groups_of(nutpie.sample(compiled, **options, save_warmup=False, progress_bar=False))
    if "z" not in groups.get("posterior", ()):
        raise KeyboardInterrupt
    z = groups["posterior"]["z"].to_numpy()
    done = int(np.isfinite(z).all(axis=(0, 2)).sum())  # An interrupt leaves the chains unequal.
    statistics = {
        name: groups["sample_stats"][own].to_numpy()[:, :done] for name, own in _STATISTICS.items()
    }
    return Chains(z[:, :done], np.empty((len(z), done, 0), np.int64), statistics)


class _TargetOp(Op):
    """The compiled target, as one node of a model that PyMC's step methods can take."""

    def __init__(self, target: Target) -> None:
        self.target = target

    def make_node(self, z: Any, flags: Any) -> Apply:
        return Apply(self, [z, flags], [pt.dscalar(), z.type()])

    def perform(self, node: Apply, inputs: list[Array], storage: list[list[Any]]) -> None:
        z, flags = inputs
        value, gradient = self.target(z, np.array(flags, np.int64))
        storage[0][0] = np.array(value)
        storage[1][0] = gradient

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, False], [False, False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * outputs[1], DisconnectedType()()]


def _flat(value: Any) -> Any:
    return pt.zeros(value.type.shape)


def with_pymc(target: Target, flags: Array, settings: Settings, tick: Callable) -> Chains:
    """Sample with PyMC, a process a chain. Any flags get Gibbs steps between those of NUTS."""
    chains = range(settings.chains)
    starts = [{"z": _start(target, flags, [settings.seed, chain])} for chain in chains]
    options = {"compile_kwargs": {"mode": pytensor.Mode("py", "fast_run").excluding("fusion")}}
    with pm.Model(model=None, check_bounds=False):
        z = pm.Flat("z", shape=target.size)
        flag_variable = pt.as_tensor(flags)
        if len(flags):  # Their whole density is in the target too.
            flag_variable = pm.CustomDist("flags", logp=_flat, shape=len(flags), dtype="int64")
        pm.Potential("density", _TargetOp(target)(z, flag_variable)[0])
        steps = [pm.NUTS([z], target_accept=settings.target_accept, **options)]
        if len(flags):
            steps.append(pm.BinaryGibbsMetropolis([flag_variable], **options))
            starts = [start | {"flags": flags} for start in starts]
        with unlogged():
            idata = pm.sample(
                settings.draws,
                tune=settings.tune,
                chains=settings.chains,
                cores=_cores(settings),
                random_seed=settings.seed,
                step=steps,
                initvals=starts,
                progressbar=False,
                compute_convergence_checks=False,
                callback=lambda **_: tick(),
                **options,
            )
    groups = groups_of(idata)
    drawn = groups["posterior"]["z"].to_numpy()
    no_flags = np.empty((*drawn.shape[:2], 0), np.int64)
    statistics = {name: groups["sample_stats"][name].to_numpy() for name in _STATISTICS}
    return Chains(drawn, np.asarray(groups["posterior"].get("flags", no_flags)), statistics)
