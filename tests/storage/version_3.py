"""Make the fits in tests/data/v3, with and without their simulated data.

The files are a promise to users, so add to them, but never make them again.
"""

import json
from pathlib import Path

import numpy as np
from version_2 import table

import hpfr_pm as hp

FOLDER = Path(__file__).parents[1] / "data" / "v3"
BOUNDED = {"response_bounds": (11, 40), "varying": "1", "basis": hp.BSpline(3), "scale": "t"}
#: For each file, whether it holds the data, and the model's options.
MODELS = {
    "bounded": (True, BOUNDED),
    "without_data": (False, BOUNDED | {"kernel": hp.Matern(), "weights": "w"}),
    "outlying_without_data": (False, {"noise": hp.OutlyingReadings(inflation=50), "kernel": None}),
    "censored_without_data": (False, {"censored": "flag", "family": "normal", "kernel": None}),
}


def answers(fit, has_data):
    """What a clinic may have read from a fit. A file without data holds its calibration too."""
    rows = table()
    history = rows[rows["id"] == rows["id"].iloc[0]].assign(id=-1).sort_values("t")[:4]
    new = history[:2].assign(t=[4.0, 5.0])
    found = {"params": fit.params, "se": fit.se.fillna(-1)}
    for interval in ("plugin",) if has_data else ("plugin", "calibrated"):
        options = {"history": history, "interval": interval, "original": True}
        found[interval] = fit.quantile(new, [0.01, 0.5, 0.9], **options)
        found[f"{interval} risk"] = fit.probability(new, above=14, **options)
    return {name: np.asarray(values).tolist() for name, values in found.items()}


if __name__ == "__main__":
    for name, (has_data, options) in MODELS.items():
        if not (path := FOLDER / f"{name}.json").exists():
            model = hp.HPFR(
                "np.log(y) ~ scale(x) + arm", table(), subject="id", time="t", **options
            )
            fit = model.fit()
            fit.save(path, data=has_data)
            path.with_suffix(".answers.json").write_text(json.dumps(answers(fit, has_data)))
