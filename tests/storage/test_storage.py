import datetime as dt
import decimal
import json
import os
import pickle
import subprocess
import sys
import uuid
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytensor.tensor as pt
import pytest
from numpy import sqrt  # noqa: F401
from trial import build, trial

import hpfr_pm as hp

DATA = Path(__file__).parents[1] / "data"
QUICK = {"kernel": None, "family": "normal"}
SE = hp.SquaredExponential


class Cauchy(hp.Kernel):
    lengths = ("width",)

    def expression(self, a, b, width):
        return 1 / (1 + pt.square((a[0] - b[0]) / width[0]))


class LogNormal(hp.ScaleMixture):
    shapes = {"spread": 0.5}  # noqa: RUF012

    def log_density(self, r, spread):
        return -pt.square(pt.log(r) / spread) / 2 - pt.log(r * spread * np.sqrt(2 * np.pi))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.json"


def round_trip(fit, path, **options):
    fit.save(path)
    loaded = hp.load(path, **options)
    assert str(loaded.summary()) == str(fit.summary())
    assert repr(loaded.model) == repr(fit.model)
    for table in ("cov_params", "subjects", "random_effects"):
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(fit, table), check_exact=True)
    new = fit.model.data.head()
    expected, found = (one.predict(new, n_draws=200, seed=3) for one in (fit, loaded))
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    return loaded


def rich_fit():
    """The fit in data/fit_v1.json, which was saved once and must always load."""
    data = trial(subjects=12)
    data["t"] = pd.Timestamp("2024-03-28", tz="Europe/London") + pd.to_timedelta(data["t"], "D")
    data["arm"] = pd.Categorical(data["arm"], ["c", "a", "b"])
    data["z"] = np.random.default_rng(0).normal(size=len(data))
    return build(
        "log(y) ~ scale(z) + bs(x, df=4) + arm",
        data,
        varying="1",
        basis=hp.BSpline(5, penalty="auto"),
        random="1 + t",
        random_cov="full",
        kernel=hp.Matern(),
    ).fit()


def test_a_new_process_gets_the_same_fit_without_refitting(path):
    fit = rich_fit()
    fit.save(path)
    script = (
        "import sys, hpfr_pm as hp; assert 'matplotlib' not in sys.modules; hp.plot.mean\n"
        "hp.HPFR.fit = None; fit = hp.load(sys.argv[1]); print(fit.summary())\n"
        "print(fit.predict(fit.model.data[:3], seed=5).to_numpy().tolist())"
    )
    environment = os.environ | {"PYTHONIOENCODING": "utf-8"}
    run = subprocess.run([sys.executable, "-c", script, path], capture_output=True, env=environment)
    predicted = fit.predict(fit.model.data[:3], seed=5).to_numpy().tolist()
    assert run.stdout.decode().splitlines() == f"{fit.summary()}\n{predicted}".splitlines(), run
    copied = pickle.loads(pickle.dumps(fit))
    assert copied.predict(seed=1).equals(fit.predict(seed=1))
    assert pickle.loads(pickle.dumps(fit.model)).fit().loglik == fit.loglik


def test_a_version_1_file_loads():
    fit, stored = hp.load(DATA / "fit_v1.json"), json.loads((DATA / "fit_v1.json").read_text())
    assert stored["version"] == 1
    np.testing.assert_allclose(fit.params, stored["fit"]["results"]["estimates"], rtol=1e-7)
    assert fit.model.loglik(fit.params) == pytest.approx(stored["fit"]["results"]["loglik"])
    assert str(fit.model.data["t"].dt.tz) == "Europe/London"
    found = fit.predict(seed=1)
    assert fit.model.data["y"].pipe(np.log).between(found["lower"], found["upper"]).mean() > 0.9


@pytest.mark.parametrize(
    "options",
    [
        {"family": "slash", "kernel": hp.Exponential("t", "x", lengthscale={"x": 2})},
        {"family": hp.Contaminated(gamma=0.2), "kernel": hp.RationalQuadratic(alpha=2)},
        {"family": hp.StudentT(nu=4), "kernel": hp.IntegratedBrownian(), "random": None},
        {"family": hp.ExponentialPower(shape=1), "kernel": None},
        {"kernel": hp.Brownian() + SE(lengthscale=2) * hp.Periodic(period=3, lengthscale=1)},
        {"approximation": hp.Nystrom(rank=7)},
        {"varying": "arm", "basis": hp.BSpline([1.5, 4], penalty=3), "formula": "y ~ x"} | QUICK,
    ],
)
def test_every_kernel_and_family_round_trips(options, path):
    round_trip(build(**options).fit(), path)


def test_own_classes_come_from_the_caller(path):
    round_trip(build(kernel=Cauchy(), family=LogNormal()).fit(), path, classes=[Cauchy, LogNormal])
    with pytest.raises(hp.DataError, match=r"'LogNormal'.*classes="):
        hp.load(path, classes=[Cauchy])
    changed = type("Cauchy", (Cauchy,), {"expression": lambda _, a, b, width: pt.eq(a[0], b[0])})
    with pytest.raises(hp.DataError, match="does not give the log-likelihood"):
        hp.load(path, classes=[changed, LogNormal])

    class Secretive(hp.Brownian):
        def __init__(self, secret=None):
            super().__init__()
            self.secret = secret

    with pytest.raises(hp.DataError, match=r"Secretive.arguments\(\) does not rebuild"):
        build(kernel=Secretive(3), family="normal").fit().save(path)


def days(data, start="2024-03-28", **options):
    return pd.Timestamp(start, **options) + pd.to_timedelta(data["t"], "D")


TABLES = {
    "repeated labels": lambda d: d.set_axis([f"row {i // 3}" for i in range(len(d))]),
    "multi-index": lambda d: d.set_index(["id", d["arm"].astype("category"), days(d).rename(None)]),
    "tuple index": lambda d: d.set_axis(pd.Index([(i, "a") for i in d.index], tupleize_cols=False)),
    "index with gaps": lambda d: d.set_axis(pd.Index(d["x"].where(d["t"] > 0), name=("a", 1))),
    "mixed ids": lambda d: d.assign(id=[i if i % 2 else f"p{i}" for i in d["id"]]),
    "tuple ids": lambda d: d.assign(id=[(i % 2, str(i)) for i in d["id"]]),
    "uuid ids": lambda d: d.assign(id=[uuid.UUID(int=i) for i in d["id"]]),
    "byte ids": lambda d: d.assign(id=[bytes([i, 255]) for i in d["id"]]),
    "huge ids": lambda d: d.assign(id=d["id"].astype("uint64") + 2**63),
    "date ids": lambda d: d.assign(id=pd.to_datetime(d["id"], unit="D", utc=True)),
    "ordered levels": lambda d: d.assign(arm=pd.Categorical(d["arm"], list("zcab"), ordered=True)),
    "intervals": lambda d: d.assign(arm=pd.cut(d["x"] ** 2, 3)),
    "objects": lambda d: d.astype(object),
    "nullable": lambda d: d.convert_dtypes().assign(arm=(d["arm"] == "a").astype("boolean")),
    "narrow": lambda d: d.astype({"id": "int8", "x": "float32"}).assign(arm=d["arm"] == "a"),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dates": lambda d: d.assign(t=days(d, tz="Asia/Tokyo")).convert_dtypes(
        dtype_backend="pyarrow"
    ),
    "arrow days": lambda d: d.assign(t=days(d).astype(pd.ArrowDtype(pa.date32()))),
    "zoned dates": lambda d: d.assign(t=days(d, tz=ZoneInfo("Europe/Paris"))),
    "offset dates": lambda d: d.assign(t=days(d, "2024-01-01T00:00:00.000000001+05:30")),
    "plain dates": lambda d: d.assign(t=days(d).dt.date),
    "periods": lambda d: d.assign(t=days(d).dt.to_period("D")),
    "durations": lambda d: d.assign(t=pd.to_timedelta(d["t"], "h")),
    "text numbers": lambda d: d.assign(y=d["y"].map(" {:.6f} ".format), t=d["t"].astype(str)),
    "decimals": lambda d: d.assign(x=[decimal.Decimal(f"{x:.3f}") for x in d["x"]]),
    "polars": lambda d: pl.from_pandas(d.assign(t=days(d, tz="Europe/Paris"))).cast(
        {"arm": pl.Enum(["c", "b", "a"])}
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_every_kind_of_table_round_trips(name, path):
    fit = build("y ~ t + x + arm", TABLES[name](trial(subjects=9, visits=5)), **QUICK).fit()
    pd.testing.assert_frame_equal(round_trip(fit, path).model.data, fit.model.data)


def test_types_with_no_stored_form_keep_their_values(path):
    data = trial(subjects=9)
    data["arm"] = data["arm"].astype(pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string())))
    data["x"] = data["x"].astype("Sparse[float]")
    data.index = pd.Index([dt.time(1, i % 60) for i in data.index])
    round_trip(build("y ~ x + arm", data, **QUICK).fit(), path)
    with pytest.raises(hp.DataError, match=r"not saved.*cannot hold.*astype\(str\)"):
        build(data=data.set_axis([object()] * len(data)), **QUICK).fit().save(path)


def test_dropped_rows_and_aliased_columns_are_remembered_without_new_warnings(path):
    data = trial()
    data.loc[data.index[:3], "x"] = np.nan
    with pytest.warns(hp.DataWarning):
        fit = build("y ~ x + I(2 * x)", data, **QUICK).fit()
    assert "dropped for missing values: 3" in str(round_trip(fit, path).summary())


FORMULAS = [
    "bs(x, knots=cuts, degree=order) + I(np.maximum(t - cuts[1], 0) ** 2)",
    "cr(x, df=4, constraints='center') + poly(t, degree=order)",
    "C(arm, Treatment(base)) * center(x) + C(t // 3, contr.poly)",
    "C(arm, [[1, 0], [0, 1], [-1, -1]]) + np.isin(t, spots) + {x > 1}",
    "numpy.log1p(x) + sqrt(t) + abs(x - 1) + np.sin(2 * np.pi * t / 7)",
    "C(np.where((arm == 'a') & ~(t > 3), 'early', 'other')) + np.clip(x, None, 2)",
    "`dose (mg)` + log(`dose (mg)`) + I(Q('dose (mg)') ** 2) + C(C)",
    "log(µg) + `x` + np.sqrt(`t`) + I(`dose (mg)` * `dose (mg)`)",
    "(t + x + arm) ** 2 + standardize(x ** 2)",
]


def with_odd_columns(data):
    return data.assign(**{"µg": data["x"] + 2, "dose (mg)": data["x"] + 1, "C": data["id"] % 2})


@pytest.mark.parametrize("terms", FORMULAS)
def test_formulas_and_their_constants_round_trip(terms, path):
    cuts, order, base, spots = [1, 2.0], np.int64(2), "b", numpy.array([1, 4])  # noqa: F841
    data = with_odd_columns(trial())
    round_trip(hp.HPFR(f"y ~ {terms}", data, subject="id", time="t", **QUICK).fit(), path)


@pytest.mark.parametrize(
    ("term", "name"),
    [("own(x)", "own"), ("I(x - x.mean())", "x.mean"), ("np.sinc(x)", "np.sinc")],
)
def test_save_refuses_a_formula_that_would_not_load(term, name, path):
    def own(x):
        return x**2

    fit = hp.HPFR(f"y ~ {term}", trial(), subject="id", time="t", **QUICK).fit()
    with pytest.raises(hp.DataError, match=f"not saved.*'{name}' is not allowed"):
        fit.save(path)
    assert not list(path.parent.iterdir())


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    first, second = (build(formula, **QUICK).fit() for formula in ("y ~ t", "y ~ x"))
    first.save(path)

    def full(_):
        raise OSError("disk full")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match="disk full"):
            second.save(path)
    assert list(path.parent.iterdir()) == [path]
    assert hp.load(path).loglik == first.loglik
    path.chmod(0o600)
    mode = path.stat().st_mode
    second.save(str(path))
    assert (hp.load(path).loglik, path.stat().st_mode) == (second.loglik, mode)
    with pytest.raises(hp.DataError, match="folder that exists"):
        first.save(path.parent / "absent" / "fit.json")


def test_a_column_named_like_a_python_keyword_works_inside_a_function(sleep, tmp_path):
    data = sleep.assign(group=sleep.Subject % 3)
    options = {"subject": "Subject", "time": "Days", "kernel": None}
    plain = hp.HPFR("np.log(Reaction) ~ Days + C(group)", data, **options).fit()
    data = data.rename(columns={"Reaction": "yield", "group": "class"})
    hp.HPFR("np.log(`yield`) ~ Days + C(`class`)", data, **options).fit().save(tmp_path / "fit")
    assert hp.load(tmp_path / "fit").predict(data, seed=1).equals(plain.predict(seed=1))
