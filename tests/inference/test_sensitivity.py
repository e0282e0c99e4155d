"""The analysis of sensitivity to dropout, against published figures and written-out algebra."""

import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from trial import beat_the_blues, build, mmrm, trial

import hpfr_pm as hp

REFERENCES = json.loads(Path(__file__).with_name("report_references.json").read_text())
STRATEGIES = ["mar", "jump", "copy", "increments"]


@functools.cache
def blues():
    with pytest.warns(hp.DataWarning, match="Dropped 120 of 400 rows"):
        model = mmrm("bdi ~ C(month) * (pre + treatment)", beat_the_blues(complete=False))
    fit = model.fit(method="reml")
    options = {"reference": "TAU", "covariates": "pre", "strategy": STRATEGIES, "progress": False}
    with pytest.warns(hp.DataWarning, match="left out .*: 3, who had no reading.* other 97"):
        return fit, fit.sensitivity("treatment", {"month": 8}, delta=[0, 2, -8], **options)


def leaving():
    """Three arms at four visits, with dropouts and with gaps at the third."""
    data = trial(subjects=15, visits=4).sort_values(["id", "t"])
    data["base"] = data.groupby("id")["x"].transform("first")
    data["y"] += (data["arm"] != "a") * data["t"]
    last = data["id"].map({101: 1, 102: 0, 103: 1, 105: 1, 109: 0}).fillna(3)
    return data[(data["t"] <= last) & ~(data["id"].isin([108, 110]) & (data["t"] == 2))]


def test_beat_the_blues_gives_the_figures_of_dense_algebra():
    (fit, table), reference = blues(), REFERENCES["btheb-dropout"]
    assert list(table) == ["strategy", "delta", *fit.contrasts("treatment", {"month": 8})]
    assert table[["strategy", "delta"]][:4].to_numpy().tolist() == [
        ["mar", 0], ["mar", 2], ["mar", -8], ["jump", 0]
    ]  # fmt: skip
    for found, expected in ((table[::3], reference), (table[1:2], reference["mar with delta 2"])):
        np.testing.assert_allclose(found["estimate"], expected["estimate"], rtol=1e-4)
        np.testing.assert_allclose(found["se"], expected["se"], rtol=2e-3)
    assert [table.attrs[f"n_{name}"] for name in ("subjects", "imputed", "left_out")] == [97, 45, 3]
    assert "no complete reading: 3 of 100" in " ".join(fit.summary().notes)


def written_out(fit, strategy, delta):
    """Impute the visit at t = 2 subject by subject, and regress it on the arm and the baseline."""
    data, completed = fit.model.data.copy(), []
    if "flag" in data:
        data["y"] = fit.readings["expected"]
    for _, rows in data.groupby("id"):
        first, seen = rows.iloc[0], rows["t"].to_numpy(int)
        plan = pd.DataFrame({"t": np.arange(4.0), "base": first["base"], "arm": first["arm"]})
        own, other = (
            fit.predict(table, target="mean")["estimate"].to_numpy()
            for table in (plan, plan.assign(arm="a"))
        )
        last, used = seen.max(), strategy if seen.max() < 2 else "mar"
        after = {"mar": own, "increments": other - other[last] + own[last]}.get(used, other)
        mean = other if used == "copy" else np.where(plan["t"] > last, after, own)
        sigma = fit.covariance(plan if used == "mar" else plan.assign(arm="a")).to_numpy()
        gain = np.linalg.solve(sigma[np.ix_(seen, seen)], sigma[seen, 2])
        value = mean[2] + gain @ (rows["y"] - mean[seen])  # the reading itself, if it was seen
        value += delta * (2 not in seen and first["arm"] != "a")
        completed.append([first["arm"] == "b", first["arm"] == "c", 1, first["base"], value])
    weighted = np.array(completed, float) * np.sqrt(fit.subjects[["weight"]].to_numpy())
    return np.linalg.lstsq(weighted[:, :-1], weighted[:, -1])[0][:2]


@pytest.mark.parametrize(
    "options",
    [
        {"family": hp.StudentT(nu=4), "noise_scale": "arm"},
        {"family": "normal", "censored": "flag"},
    ],
    ids=["t", "censored"],
)
def test_estimates_are_those_of_conditional_means(options):
    data = leaving()
    if "censored" in options:
        data = data.assign(flag=-1 * (data["y"] < 10.5), y=data["y"].clip(lower=10.5))
    fit = build("y ~ base + t * arm", data, kernel=None, **options).fit()
    table = fit.sensitivity(
        "arm", {"t": 2}, covariates=["base"], strategy=STRATEGIES, delta=1.5, progress=False
    )
    assert table["contrast"].tolist() == ["b - a", "c - a"] * 4
    expected = np.ravel([written_out(fit, strategy, 1.5) for strategy in STRATEGIES])
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-7)


@pytest.mark.parametrize("cluster", [None, "site"])
def test_errors_are_those_of_whole_refits(cluster):
    data = leaving().assign(site=lambda d: d["id"] % 5)
    model = build(
        "y ~ base + t * arm", data, kernel=None, family=hp.StudentT(nu=4), cluster=cluster
    )
    key = data[cluster or "id"]
    without = [
        written_out(model.replace(data=data[key != one]).fit(), "jump", 0) for one in key.unique()
    ]
    table = model.fit().sensitivity(
        "arm", {"t": 2}, covariates="base", strategy="jump", progress=False
    )
    expected = np.sqrt((len(without) - 1) * np.var(without, axis=0))
    np.testing.assert_allclose(table["se"], expected, rtol=1e-3)


def test_columns_that_follow_the_arm_or_the_visit_go_with_them():
    data = leaving().assign(
        visit=lambda d: "v" + d["t"].astype(str),
        dose=lambda d: d["arm"].map({"a": 0, "b": 1, "c": 3}),
    )
    found = [
        build(formula, data, kernel=None, family="normal")
        .fit()
        .sensitivity("arm", strategy="copy", progress=False)
        for formula in (
            "y ~ arm + visit + I(t * dose)",
            "y ~ arm + C(t) + I(t * ((arm == 'b') + 3 * (arm == 'c')))",
        )
    ]
    pd.testing.assert_frame_equal(*found, rtol=1e-5)


@pytest.mark.slow
def test_workers_give_the_same_table():
    fit = build("y ~ t * arm", leaving(), kernel=None).fit()
    tables = (fit.sensitivity("arm", n_jobs=count, progress=False) for count in (1, 2))
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize(
    ("formula", "change", "arguments", "message"),
    [
        ("y ~ t * arm + x", None, {}, "'x' changes within a subject"),
        ("y ~ t * arm", None, {"covariates": "t"}, "'t' changes within a subject"),
        ("y ~ t * arm", None, {"covariates": "base"}, "names 'base'.*Add it to the formula"),
        ("y ~ t * arm", None, {"covariates": "arm"}, "covariates determine the arm"),
        ("y ~ t * arm", None, {"at": {"t": 5}}, "No subject reached the visit at t 5"),
        ("y ~ t * arm", None, {"at": {"t": [2, 3]}}, "names the one visit"),
        ("y ~ t * arm", None, {"strategy": "jmp"}, "Did you mean 'jump'"),
        ("y ~ t * arm", None, {"delta": [0, np.nan]}, "must be a number"),
        ("y ~ t * arm", None, {"reference": "z"}, "level 'z'"),
        ("y ~ t * arm", None, {"factor": "t"}, "is no arm"),
        ("y ~ t * arm", lambda d: d.assign(t=d["t"] + d["x"] / 9), {}, "no common schedule"),
        ("y ~ t * arm", lambda d: d.assign(t=d["t"].clip(1)), {}, "several readings at one 't'"),
        ("y ~ C(t) * arm", lambda d: d.query("t < 3 or arm != 'b'"), {}, "cannot be imputed"),
        ("y ~ t * arm + C(id == 104)", None, {}, "without id 104.* failed"),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped .* aliased")
def test_bad_input_is_named(formula, change, arguments, message):
    data = leaving() if change is None else change(leaving())
    fit = build(formula, data, kernel=None, family="normal").fit()
    with pytest.raises(hp.DataError, match=message):
        fit.sensitivity(**{"factor": "arm", "progress": False} | arguments)


def test_the_plot_marks_where_a_limit_crosses_zero():
    _, table = blues()
    ax = hp.plot.tipping(table)
    lines = [line for line in ax.lines if line.get_gid() == "estimate"]
    mar = table[:3].sort_values("delta")
    np.testing.assert_allclose(lines[0].get_xydata(), mar[["delta", "estimate"]])
    point = np.interp(0, mar["upper"], mar["delta"])
    assert len(lines) == 4 and lines[0].get_label() == f"mar: tips at {point:.3g}"
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[0], [point, 0])
    ax = hp.plot.tipping(table.query("delta == 0"))
    assert [label.get_text() for label in ax.get_xticklabels()] == STRATEGIES
    plt.close("all")
    with pytest.raises(hp.DataError, match=r"takes the table that fit\.sensitivity returns"):
        hp.plot.tipping(blues()[0])
