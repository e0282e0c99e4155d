"""The numerical inverse of the formula's left side, against inverses in closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hpfr_pm as hp
from hpfr_pm.design.response_scale import ResponseScale

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"id": np.repeat(np.arange(8), 5), "t": np.tile(np.arange(5.0), 8)})
DATA["y"] = RNG.uniform(0.05, 0.95, len(DATA))
DATA["base"] = np.repeat(RNG.uniform(1, 2, 8), 5)
BASE = DATA["base"].to_numpy()
INF = np.inf


def boxcox(y):
    return stats.boxcox(y, 0.5) if y.min() > 0 else int("refused")


def design_of(left):
    return hp.HPFR(f"{left} ~ t", DATA, subject="id", time="t", kernel=None).likelihood.design


@pytest.mark.parametrize(
    ("left", "inverse", "ends"),
    [
        ("y", lambda z: z, (-INF, INF)),
        ("np.log(y)", np.exp, (0, INF)),
        ("np.log(y + 1)", np.expm1, (-1, INF)),
        ("np.log10(2 - y)", lambda z: 2 - 10**z, (-INF, 2)),
        ("np.sqrt(y)", lambda z: np.maximum(z, 0) ** 2, (0, INF)),
        ("I(y**2)", lambda z: np.sqrt(np.maximum(z, 0)), (0, INF)),
        ("I(1000 / y)", lambda z: np.where(z > 0, 1000 / z, INF), (0, INF)),
        ("I(1 / (y - 3))", lambda z: np.where(z < 0, 3 + 1 / z, -INF), (-INF, 3)),
        ("np.log(y / (1 - y))", special.expit, (0, 1)),
        ("special.logit(y)", special.expit, (0, 1)),
        ("np.arcsin(np.sqrt(y))", lambda z: np.sin(np.clip(z, 0, np.pi / 2)) ** 2, (0, 1)),
        ("np.arcsinh(y)", np.sinh, (-INF, INF)),
        ("boxcox(y)", lambda z: np.maximum(1 + z / 2, 0) ** 2, (0, INF)),
        ("center(y)", lambda z: z + DATA["y"].mean(), (-INF, INF)),
        ("I(y - base)", lambda z: z + BASE, (-INF, INF)),
        ("I(base - y)", lambda z: BASE - z, (-INF, INF)),
        ("I(100 * (y - base) / base)", lambda z: BASE * (1 + z / 100), (-INF, INF)),
        ("np.log(y / base)", lambda z: BASE * np.exp(z), (0, INF)),
    ],
)
def test_the_inverse_agrees_with_its_closed_form(left, inverse, ends):
    design = design_of(left)
    scale = ResponseScale(design, DATA)
    assert scale.branch.column == "y"
    np.testing.assert_allclose([scale.branch.low, scale.branch.high], ends, atol=1e-12)
    values = np.random.default_rng(1).normal(0, 4, (5, len(DATA)))
    values[0, 0] = np.nan
    expected = np.where(np.isnan(values), np.nan, inverse(values))
    np.testing.assert_allclose(scale.to_original(values), expected, rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(scale.to_formula(DATA["y"])[design.rows.position], design.rows.y)


@pytest.mark.parametrize(
    "left", ["I((y - 0.5)**2)", "np.sin(9 * y)", "np.floor(9 * y)", "I(1 / (y - 0.5))", "I(y * t)"]
)
def test_a_left_side_with_no_inverse_is_refused(left):
    with pytest.raises(hp.DataError, match="cannot be inverted"):
        ResponseScale(design_of(left), DATA)


def test_other_columns_must_be_given_and_keep_the_direction():
    design = design_of("I(y / base)")
    with pytest.raises(hp.DataError, match="needs the column 'base'"):
        ResponseScale(design, DATA[["id", "t"]])
    with pytest.raises(hp.DataError, match="Check 'base'"):
        ResponseScale(design, DATA.assign(base=-1.0))
    gaps = ResponseScale(design, pd.DataFrame({"base": [2.0, np.nan]}))
    np.testing.assert_allclose(gaps.to_original(np.array([3.0, 3.0])), [6, np.nan])
