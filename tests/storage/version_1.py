"""Make the files in tests/data/v1 from simulated data. Only the first release can do it:

    git archive --prefix=release/ 90e4856 | tar -x
    PYTHONHASHSEED=0 PYTHONPATH=release python tests/storage/version_1.py

The files are a promise to users, so add to them, but never make them again.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytensor.tensor as pt

import hpfr_pm as hp

FOLDER = Path(__file__).parents[1] / "data" / "v1"
PLAIN = {"kernel": None, "family": "normal"}
CUTS = [1.0, 2.0]


class CityBlock(hp.Kernel):
    """The release took this sum over the rows, and so got the likelihood wrong."""

    lengths = ("reach",)

    def expression(self, a, b, reach):
        return pt.exp(-pt.sum([pt.abs(a[0] - b[0]) / reach[0], pt.abs(a[1] - b[1]) / reach[1]]))


def table():
    rng, k, t = np.random.default_rng(0), np.repeat(np.arange(12), 6), np.tile(np.arange(6.0), 12)
    x, first = rng.uniform(0, 3, 72).round(2), pd.Timestamp("2024-03-01")
    wave = rng.normal(size=12)[k] * np.sin(t + rng.uniform(0, 6, 12)[k])
    y = (10 + t / 2 + x + rng.normal(size=12)[k] + wave + rng.standard_t(5, 72) / 2).round(3)
    columns = {"id": k, "t": t, "x": x, "y": y, "arm": np.array(list("abc"))[k % 3]}
    columns |= {"base": y[6 * k], "a.b": t, "a b": 100.0 + k, "class": k % 2}
    days = {"day": t, "start": 2 + k % 3}
    return pd.DataFrame(columns | {n: first + pd.to_timedelta(v, "D") for n, v in days.items()})


#: Fits that are rebuilt as they were.
SOUND = {
    "default": ("y ~ t + x", {}),
    "curves": ("np.log(y) ~ x", {"varying": "arm", "basis": hp.BSpline(3), "family": "slash"}),
    "slopes": ("y ~ t", {"random": "1 + t", "random_cov": "full", **PLAIN}),
    "nystrom": ("y ~ t + x", {"approximation": hp.Nystrom(5), "family": "contaminated"}),
    "transforms": (
        "y ~ bs(x, knots=CUTS) + C(arm, Treatment('b')) * scale(t) + C(`class`) + log(`a b`)",
        PLAIN,
    ),
    "dates_apart": ("y ~ day + start", {"time": "day", **PLAIN}),
    "lost_square": ("y ~ t + t**2 - x.mean()", PLAIN),
}
#: Fits that were wrong, and that predict as they did.
WRONG = {
    "dates_meet": ("y ~ I(day >= start)", {"time": "day", **PLAIN}),
    "difference": ("y - base ~ t", PLAIN),
    "square": ("y**2 ~ t", PLAIN),
    "look_alike": ("y ~ center(`a.b`) + center(`a b`)", PLAIN),
}
#: Fits that a mend may change, of which the stored results remain.
CHANGED = {
    "reduction": ("y ~ t", {"kernel": CityBlock("t", "x"), "family": "normal"}),
    "unstructured": (
        "y ~ t",
        {"random": "0 + C(t // 2)", "random_cov": "full", "rows": "t % 2 == 0", **PLAIN},
    ),
    "single_rows": ("y ~ x", {"rows": "t == id % 6", **PLAIN}),
}


def new_rows():
    """Rows of fitted subjects, and of a new one."""
    rows = table().iloc[[2, 16, 44, 70]]
    return rows.assign(id=[*rows["id"][:3], 99])


def build(name):
    formula, options = (SOUND | WRONG | CHANGED)[name]
    options = {"subject": "id", "time": "t"} | options
    return hp.HPFR(formula, table().query(options.pop("rows", "t >= 0")), **options)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir(exist_ok=True)
    predictions = {}
    for name in SOUND | WRONG | CHANGED:
        build(name).fit().save(path := FOLDER / f"{name}.json")
        assert json.loads(path.read_text())["version"] == 1
        if name not in CHANGED:
            fit = hp.load(path)
            predictions[name] = {
                kind: fit.predict(new_rows(), interval=kind, n_draws=20_000, seed=1).to_dict("list")
                for kind in ("normal", "bootstrap")
            }
    (FOLDER / "predictions.json").write_text(json.dumps(predictions))
