"""Simulated data: the paper's schemes, and new responses from any model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.errors import DataError, check_choice, check_count
from hpfr_pm.fit import Fit
from hpfr_pm.likelihood.integrated import tail_parameters
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.mle.uncertainty.asymptotic import square_root
from hpfr_pm.model import HPFR
from hpfr_pm.prediction.conditioning import Conditioner, Subject
from hpfr_pm.prediction.histories import Histories
from hpfr_pm.prediction.request import Request
from hpfr_pm.prediction.sampling import refuse_large
from hpfr_pm.seeds import Seed, entropy

__all__ = ["responses", "scheme"]

#: Under very heavy tails a draw of r can round to zero, which would give an infinite response.
_LEAST_R = 1e-200


def scheme(
    name: str, *, n: int = 61, n_subjects: int | None = None, seed: Seed = None
) -> pd.DataFrame:
    """Simulate one of the schemes in Section 5 of the paper.

    The mean is 0.8 sin((t/2)³) on [−4, 4]. The random term is a squared-exponential process in
    x = 2.5 t, with variance 0.04 and lengthscale 1, plus a slope on w = t/2 with variance 0.01.
    The noise variance is 0.01.

    Parameters
    ----------
    name : {"I", "II", "III", "IV", "V", "VI"}
        I is Gaussian. II is Student-t with ν = 4. In III, subject 5's mean has the amplitude 4.
        In IV, subject 10 jumps up by 2 on [−1, 1]. V has both. In VI, the last subject's noise
        variance is 0.05.
    n : int
        The equally spaced times of each subject.
    n_subjects : int, optional
        By default 20, and 21 in Scheme VI.
    seed : int or numpy.random.Generator, optional
        With the same seed and sizes, the schemes differ only in what defines them.

    Returns
    -------
    DataFrame
        `subject` (from 1), `t`, `x`, `w` and `y`; the true `mean` μ and `random` term τ, both
        without the disturbance; and `disturbed`, which marks the odd subjects of III to VI.
    """
    check_choice("name", name, ("I", "II", "III", "IV", "V", "VI"))
    count = (21 if name == "VI" else 20) if n_subjects is None else n_subjects
    check_count("n", n, 2)
    check_count("n_subjects", count, {"III": 5, "IV": 10, "V": 10}.get(name, 1))
    rng = np.random.default_rng(entropy(seed))
    t = np.linspace(-4, 4, n)
    x = 2.5 * t
    w = 0.5 * t
    mean = 0.8 * np.sin((0.5 * t) ** 3)
    covariance = 0.04 * np.exp(-0.5 * np.subtract.outer(x, x) ** 2) + 0.01 * np.outer(w, w)
    with single_threaded_blas():
        random = rng.standard_normal((count, n)) @ square_root(covariance)
    noise = 0.1 * rng.standard_normal((count, n))
    disturbed = np.zeros(count, dtype=bool)
    if name == "II":
        spread = 1 / np.sqrt(rng.gamma(2, 1 / 2, size=(count, 1)))
        random *= spread
        noise *= spread
    if name == "VI":
        noise[-1] *= np.sqrt(5)
        disturbed[-1] = True
    y = mean + random + noise
    if name in ("III", "V"):
        y[4] += 4 * mean
        disturbed[4] = True
    if name in ("IV", "V"):
        y[9] += 2 * (np.abs(t) <= 1 + 1e-9)
        disturbed[9] = True
    columns = {"subject": np.arange(1, count + 1)[:, None], "t": t, "x": x, "w": w, "y": y}
    columns |= {"mean": mean, "random": random, "disturbed": disturbed[:, None]}
    return pd.DataFrame({key: np.broadcast_to(v, y.shape).ravel() for key, v in columns.items()})


def responses(
    source: Fit | HPFR,
    params: Mapping[str, float] | pd.Series | None = None,
    *,
    new: Any = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a new data set from a model: every subject gets a fresh r, curve and noise.

    Parameters
    ----------
    source : Fit or HPFR
        A fit, or a model. A model's own responses play no part, so any that vary will do.
    params : mapping, optional
        The true values, named as in `model.param_names`. The default is the fit's estimates.
    new : data frame, optional
        The design to simulate on; by default the model's own rows.
    seed : int or numpy.random.Generator, optional
        Makes the data repeatable.

    Returns
    -------
    DataFrame
        With the design's index: `response`, on the scale of the formula's left-hand side, and the
        true `mean` μ, `random` term τ and latent `r`. With `noise=`, `outlying` marks the inflated
        rows. With `censored=`, the responses are uncensored: apply your own limits.
    """
    model = source.model if isinstance(source, Fit) else source
    if not isinstance(model, HPFR) or (params is None and model is source):
        raise DataError("Give a fit, or a model with the `params` to simulate from.")
    space = model.likelihood.space
    natural = space.read(source.params if params is None else params)  # type: ignore[union-attr]
    truth = Conditioner(
        space, model.likelihood.solver, space.as_draws(space.working(natural)), "random"
    )
    tails = tail_parameters(space, space.working(natural))
    request = Request(Histories(model.likelihood, None), new, "response")
    rows = request.rows
    rng = np.random.default_rng(entropy(seed))
    refuse_large(0, 0, int(rows.counts.max(initial=0)))
    r = space.family.draw(rng, np.zeros(len(rows.subjects)), 0, tails.shape)
    spread = 1 / np.sqrt(np.maximum(r, _LEAST_R))
    random = np.empty(len(rows.code))
    with single_threaded_blas():
        new_subject = Subject(truth, rows, slice(0, 0))
        for index in range(len(rows.subjects)):
            random[rows.of(index)] = new_subject.curves(
                rows, rows.of(index), spread[None, [index]], rng
            )
    sd = np.sqrt(truth.solver.noise(truth.draws.psi, space.points(rows))[0])
    noise = sd * spread[rows.code] * rng.standard_normal(len(random))
    noise, marks = space.design.specification.observation.contaminate(noise, tails, rng)
    mean = rows.mean @ natural[: space.n_mean]
    columns = {"response": mean + random + noise, "mean": mean, "random": random, "r": r[rows.code]}
    table = request.frame(columns | {name: mark.astype(int) for name, mark in marks.items()})
    return table.astype(dict.fromkeys(marks, bool))
