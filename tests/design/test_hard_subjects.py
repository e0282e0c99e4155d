"""Tables whose subjects, levels or cells are not what they seem."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from conftest import dataset

import hpfr_pm as hp

SLEEP = dataset("lme4", "sleepstudy").rename(
    columns={"Reaction": "y", "Days": "t", "Subject": "id"}
)
K = pd.factorize(SLEEP.id)[0]
SLEEP = SLEEP.assign(arm=np.where(K % 2, "b", "a"), x=np.sin(np.arange(180)))
SITES = SLEEP.assign(site=np.where(K < 9, "A", "B"), id=K % 9)
PHASES = SLEEP.assign(phase=np.where(SLEEP.t < 5, "early", "late"))


def model(formula="y ~ t", data=SLEEP, **options):
    options = {"subject": "id", "time": "t", "kernel": None, "family": "normal"} | options
    return hp.HPFR(formula, data, **options)


@pytest.fixture(scope="module")
def empty_cell():
    with pytest.warns(hp.DataWarning, match="aliased"):
        return model("y ~ arm * phase", PHASES.query("arm == 'a' or phase == 'early'")).fit()


@pytest.mark.parametrize("target", ["mean", "curve", "response"])
def test_an_empty_cell_is_not_predicted(empty_cell, target):
    new = pd.DataFrame({"id": [1, 2, 3], "arm": list("abb"), "phase": ["late", "late", "early"]})
    with pytest.warns(hp.DataWarning, match="cannot be estimated in row 1"):
        found = empty_cell.predict(new, target=target, seed=0)
    assert found.estimate.isna().tolist() == found.lower.isna().tolist() == [False, True, False]
    assert found.estimate[2] == pytest.approx(PHASES.query("arm == 'b' and t < 5").y.mean())


def test_an_empty_cell_does_not_inform_a_forecast(empty_cell):
    history, new = PHASES[PHASES.id == 309], {"id": 309, "arm": "b", "phase": "early"}
    with pytest.warns(hp.DataWarning, match="cannot be estimated"):
        found = empty_cell.predict(new, history=history, interval="plugin")
    pd.testing.assert_frame_equal(found, empty_cell.predict(new, interval="plugin"))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_row_that_breaks_a_relation_of_the_fitted_columns_is_not_predicted(unit):
    with pytest.warns(hp.DataWarning, match="aliased"):
        fit = model("y ~ x + z", SLEEP.assign(z=unit * (2 * SLEEP.x + 3)), varying="1").fit()
    with pytest.warns(hp.DataWarning, match="cannot be estimated"):
        found = fit.predict({"t": 2, "x": [5.0, 5.0], "z": [13 * unit, 12 * unit]}, target="mean")
    assert found.estimate.isna().tolist() == [False, True]


@pytest.mark.parametrize("wrong", ["308", 308])
def test_ids_fitted_as_bytes_are_not_taken_for_strangers(wrong):
    fit = model(data=SLEEP.assign(id=[str(one).encode() for one in SLEEP.id])).fit()
    assert fit.predict({"id": b"308", "t": 9}).estimate[0] == pytest.approx(386.2, abs=0.05)
    with pytest.raises(hp.DataError, match="same type"):
        fit.predict({"id": wrong, "t": 9})
    with pytest.raises(hp.DataError, match="same type"):
        fit.predict({"id": b"308", "t": 9}, history=SLEEP[:3].assign(id=wrong))


def test_sites_that_share_ids_are_reported():
    with pytest.warns(hp.DataWarning, match=r"Times repeat.*subject=\['site', 'id'\]"):
        model("y ~ t + site", SITES)
    model("y ~ t + x", SITES)  # a covariate that differs in every row explains nothing
    model("y ~ t + site", SITES, kernel=hp.Same("site"))


def test_several_columns_name_a_subject(tmp_path):
    fit = model("y ~ t + site", SITES, subject=["site", "id"]).fit()
    plain = model("y ~ t + site", SITES.assign(id=K)).fit()
    assert fit.se["site[T.B]"] == pytest.approx(16.49, abs=0.005)
    assert fit.model.subject == fit.subjects.index.names == ["site", "id"]
    assert fit.subjects.loc[("B", 0), "distance"] == pytest.approx(plain.subjects.distance[9])
    fit.save(tmp_path / "fit.json")
    new = {"site": ["B", "A", None], "t": 9}
    expected = plain.predict(new | {"id": [9, 50, 1]}, history=SITES.assign(id=K)[90:93], seed=1)
    for one in (fit, hp.load(tmp_path / "fit.json")):
        found = one.predict(new | {"id": [0, 50, 1]}, history=SITES[90:93], seed=1)
        pd.testing.assert_frame_equal(found, expected)
    pd.testing.assert_frame_equal(fit.influence(("B", 0)), plain.influence(9))
    assert hp.cross_validate(fit).scores.rmse.item() == pytest.approx(
        hp.cross_validate(plain).scores.rmse.item()
    )
    with pytest.raises(hp.DataError, match="same type"):
        fit.predict({"site": "A", "id": "3", "t": 1})


@pytest.mark.parametrize(("rows", "level"), [(1, "a*"), (1, "c"), (10, "a*")])
def test_a_mistyped_level_is_named(rows, level):
    data = SLEEP.assign(arm=np.where(np.arange(180) < rows, level, SLEEP.arm))
    with pytest.warns(hp.DataWarning, match=f"level '{level.replace('*', '.')}' of 'arm'"):
        model("y ~ t + arm", data)


@pytest.mark.parametrize(("name", "value"), [("arm", "b"), ("age", 70)])
def test_a_subject_that_changes_what_none_did_is_reported(name, value):
    data = SLEEP.assign(age=30 + K)
    fit, new = model("y ~ t + arm + age", data).fit(), data[9:10].assign(**{name: value})
    for options in ({"new": new}, {"new": data[:1], "history": pd.concat([data[:9], new])}):
        with pytest.warns(hp.DataWarning, match=f"'{name}' never changed.*id 308"):
            fit.predict(**options)
    fit.predict(new, target="mean")
    fit.predict(new.assign(id=1))
    fit.predict(new, history=data[:9].assign(**{name: value}))


def test_unused_polars_columns_are_never_converted():
    frame = pl.DataFrame({name: SLEEP[name].to_numpy() for name in ("id", "t", "y")})
    frame = frame.with_columns(
        pl.lit(2**100, dtype=pl.Int128).alias("huge"), pl.col("id").cast(pl.Int128)
    )
    fit = model(data=frame).fit()
    assert fit.loglik == pytest.approx(model().fit().loglik)
    assert fit.predict(frame, history=frame, interval=None).n_history.eq(10).all()
    assert hp.lag(frame, "y", subject="id", time="t")[1] == SLEEP.y[0]


@pytest.mark.parametrize("family", ["binomial", "poisson", "NegativeBinomial"])
def test_a_family_of_counts_is_refused(family):
    with pytest.raises(hp.DataError, match="must be continuous"):
        model(family=family)


@pytest.mark.parametrize("formula", ["y ~ t", "y0 ~ 1"])
def test_a_wide_table_is_shown_how_to_melt(formula):
    wide = SLEEP.pivot(index="id", columns="t", values="y").add_prefix("y").reset_index()
    with pytest.raises(hp.DataError, match=r"long one is needed: data.melt\(id_vars=\['id'\]"):
        model(formula, wide)


@pytest.mark.parametrize("weight", [0, -1])
def test_a_weight_must_be_positive(weight):
    with pytest.raises(hp.DataError, match="'w' is zero or negative in row 3"):
        model(data=SLEEP.assign(w=np.where(SLEEP.index == 3, weight, 2)), weights="w")
    fit = model(data=SLEEP.assign(w=1 + SLEEP.t), weights="w").fit()
    with pytest.raises(hp.DataError, match="'w' is zero or negative"):
        fit.predict({"id": 308, "t": 3, "w": weight})


def test_a_missing_weight_is_reported():
    data = SLEEP.assign(w=np.where(SLEEP.index == 3, np.nan, 2))
    with pytest.warns(hp.DataWarning, match=r"Dropped 1 of 180 rows.*w: 1"):
        fit = model(data=data, weights="w").fit()
    with pytest.warns(hp.DataWarning, match="'w' is missing.*weight"):
        assert fit.predict(data[2:4]).estimate.isna().tolist() == [False, True]


@pytest.mark.parametrize("option", ["scale", "noise_scale"])
@pytest.mark.parametrize("terms", ["1", "one", "t + I(2 * t)", "0 + arm"])
def test_a_constant_or_aliased_scale_is_refused(option, terms):
    with pytest.raises(hp.DataError, match=f"In {option} .* constant, or aliased"):
        model(data=SLEEP.assign(one=7.0), **{option: terms})


def test_new_rows_need_the_columns_of_their_target():
    fit = model(data=SLEEP.assign(w=1 + K), scale="x", noise_scale="arm", weights="w").fit()
    row = {"id": 308, "t": 3, "x": 0.5, "arm": "a", "w": 2}
    for name in ("x", "arm", "w"):
        with pytest.raises(hp.DataError, match=f"no column '{name}'"):
            fit.predict({key: value for key, value in row.items() if key != name})
    assert fit.predict({"id": 308, "t": 3, "x": 0.5}, target="curve").sd[0] > 0
    far, edge = (fit.predict(row | {"x": x}, interval="plugin") for x in (50, SLEEP.x.max()))
    pd.testing.assert_frame_equal(far, edge)


def test_a_subject_lies_in_one_cluster():
    with pytest.raises(hp.DataError, match="lies in two clusters of 'site'"):
        model(data=SITES, cluster="site")
