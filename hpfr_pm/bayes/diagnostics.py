"""Summaries of the draws, and one warning where they cannot be trusted."""

import numpy as np
import pandas as pd

from hpfr_pm.bayes.stacks import az
from hpfr_pm.errors import ConvergenceWarning, warn
from hpfr_pm.symbolic import Array

#: The highest R-hat that Vehtari and others (2021) accept.
MOST_R_HAT = 1.01
#: The least effective sample size that they accept, which is 100 for each of four chains.
LEAST_ESS = 400
#: From this share of divergent draws on, a part of the posterior may have been missed.
MOST_DIVERGENT = 0.005


def mixing(draws: dict[str, Array]) -> pd.DataFrame:
    """Return ArviZ's diagnostics, a row for each parameter's draws, (chains, draws)."""
    import xarray

    stacked = np.stack(list(draws.values()), axis=-1)
    # ArviZ takes draws within 1e-15 of each other to be constant, whatever their units.
    sd = np.maximum(stacked.std(axis=(0, 1)), 1e-300)
    standard = (stacked - stacked.mean(axis=(0, 1))) / sd
    data = xarray.Dataset({"x": (("chain", "draw", "parameter"), standard)})
    with np.errstate(all="ignore"):
        columns = {
            "mcse": az.mcse(data)["x"].to_numpy() * sd,
            "ess_bulk": az.ess(data, method="bulk")["x"].to_numpy(),
            "ess_tail": az.ess(data, method="tail", prob=(0.05, 0.95))["x"].to_numpy(),
            "r_hat": az.rhat(data)["x"].to_numpy() if len(stacked) > 1 else np.nan,
        }
    return pd.DataFrame(columns, list(draws))


def warn_of_trouble(table: pd.DataFrame, diverging: Array, latent: bool) -> None:
    """Give one warning for divergences, high R-hat and low ESS together."""
    problems = []
    cures = []
    if diverging.size and diverging.mean() >= MOST_DIVERGENT:
        problems.append(f"{int(diverging.sum())} of {diverging.size} draws diverged")
        cures.append("Raise target_accept, to 0.99 say")
    if table["r_hat"].max() > MOST_R_HAT:
        problems.append(f"R-hat is {table['r_hat'].max():.3f} for {table['r_hat'].idxmax()}")
    ess = table["ess_bulk"].fillna(0)
    if ess.min() < LEAST_ESS:
        problems.append(f"the effective sample size is {ess.min():.0f} for {ess.idxmin()}")
    if not problems:
        return
    if len(problems) > len(cures):
        faster = ", or use latent=False" if latent else ""
        cures.append(
            f"R-hat should be at most {MOST_R_HAT} and the effective sample size at least "
            f"{LEAST_ESS}: raise draws and tune{faster}"
        )
    warn(
        f"These draws may not represent the posterior: {'; '.join(problems)}. {'. '.join(cures)}. "
        "If that does not help, simplify the covariance or give tighter priors.",
        ConvergenceWarning,
    )
