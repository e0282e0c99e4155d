"""What the priors say of the data, before any sampling."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hpfr_pm.errors import DataError, check_count
from hpfr_pm.model import HPFR
from hpfr_pm.plot import style
from hpfr_pm.seeds import Seed, entropy
from hpfr_pm.solution import sampler_inputs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: More observed subjects than this would only make a solid patch.
_MOST_SUBJECTS = 200
#: The axes hold this central share of the simulated readings, because heavy tails reach far.
_SHOWN_SHARE = 0.95


def prior_check(
    model: HPFR,
    *,
    priors: Mapping[str, Any] | None = None,
    n_draws: int = 50,
    seed: Seed = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot subjects simulated from the priors, behind the observed subjects.

    Each simulated subject has parameters of its own, and the times and covariates of an observed
    one. Good priors cover the data with room to spare, and seldom give impossible curves.

    Parameters
    ----------
    model : HPFR
        The model. Its posterior is not sampled.
    priors : mapping, optional
        Replacements for some of `model.priors()`, as in `HPFR.sample`.
    n_draws : int
        The number of simulated subjects.
    seed : int or numpy.random.Generator, optional
        Makes them repeatable.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    if not isinstance(model, HPFR):
        raise DataError(
            f"This plot takes a model, not a {type(model).__name__}. Pass what hp.HPFR returns, "
            "such as fit.model."
        )
    check_count("n_draws", n_draws)
    from hpfr_pm.bayes import build, predictive

    design = model.likelihood.design
    rows = design.rows
    rng = np.random.default_rng(entropy(seed))
    variables = build.build(*sampler_inputs(model.likelihood), latent=False, priors=priors)
    drawn = predictive.from_prior(variables, n_draws, int(rng.integers(2**31)))
    simulated = drawn["prior_predictive"]["y"].to_numpy()[0][:, rows.position]

    ax = style.panel(ax)
    time = style.time_axis(ax, design, rows.time)

    def draw(y: Any, subject: int, label: str | None, **look: Any) -> None:
        span = rows.of(subject)
        marker = "." if rows.counts[subject] == 1 else ""
        ax.plot(time[span], y[span], marker=marker, label=label, **look)

    # Longer subjects show more of a curve, so they are chosen more often.
    templates = rng.choice(design.n_subjects, n_draws, p=rows.counts / rows.counts.sum())
    for index, subject in enumerate(templates):
        label = None if index else "simulated from the priors"
        draw(simulated[index], subject, label, color=style.BLUE, alpha=0.45, linewidth=0.9)
    for index, subject in enumerate(rng.permutation(design.n_subjects)[:_MOST_SUBJECTS]):
        draw(rows.y, subject, None if index else "observed", color="black", linewidth=0.6)

    tails = (1 - _SHOWN_SHARE) / 2, (1 + _SHOWN_SHARE) / 2
    shown = np.concatenate([np.nanquantile(simulated, tails), rows.y])
    margin = 0.1 * np.ptp(shown)
    ax.set_ylim(shown.min() - margin, shown.max() + margin)
    ax.set_ylabel(style.response_label(design))
    ax.legend(loc="upper left", fontsize="small", framealpha=1)
    return ax
