"""Tables as people have them. "Same" is the clean table's fit and predictions, row for row."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from conftest import dataset

import hpfr_pm as hp

CLEAN = dataset("lme4", "sleepstudy")[["Reaction", "Days", "Subject"]]
DAYS = pd.to_timedelta(CLEAN.Days, unit="D")


def model(data, formula="Reaction ~ Days", **options):
    options = {"subject": "Subject", "time": "Days", "random": "1 + Days", **options}
    return hp.HPFR(formula, data, **options)


def changed(column, row, value, data=CLEAN):
    values = data[column].astype(object if isinstance(value, str) else float).to_numpy(copy=True)
    values[row] = value
    return data.assign(**{column: values})


@pytest.fixture(scope="module")
def clean():
    fit = model(CLEAN).fit()
    return fit, fit.predict(seed=1, n_draws=200)


def assert_same(clean, data, order=None, tolerance=1e-8, **options):
    fit = model(data, **options).fit()
    assert fit.loglik == pytest.approx(clean[0].loglik, rel=tolerance)
    np.testing.assert_allclose(fit.params, clean[0].params, rtol=100 * tolerance)
    expected = clean[1] if order is None else clean[1].iloc[order]
    for arguments in ({}, {"new": data}, {"new": data, "history": data}):
        found = fit.predict(seed=1, n_draws=200, **arguments)
        np.testing.assert_allclose(found, expected, rtol=100 * tolerance)
        if isinstance(data, pd.DataFrame):
            pd.testing.assert_index_equal(found.index, data.index)
    return fit


@pytest.mark.parametrize("index", ["kept", "repeated", "multi", "levels"])
@pytest.mark.parametrize("order", ["shuffled", "by day"])
def test_row_order_and_index(clean, order, index):
    shuffled = np.random.default_rng(0).permutation(180)
    rows = shuffled if order == "shuffled" else np.argsort(CLEAN.Days.to_numpy(), kind="stable")
    data = CLEAN.iloc[rows]
    if index == "repeated":
        data = data.set_axis(np.arange(180) % 7)
    elif index != "kept":
        data = data.set_index(["Subject", "Days"], drop=index == "levels")
    assert_same(clean, data, rows)


IDS = CLEAN.Subject
TYPES = {
    "text ids": CLEAN.assign(Subject="s" + (1000 - IDS).astype(str)),
    "float ids": CLEAN.assign(Subject=IDS + 0.5),
    "mixed ids": CLEAN.assign(Subject=[str(i) + "x" if i % 2 else i for i in IDS]),
    "tuple ids": CLEAN.assign(Subject=[("site", i) for i in IDS]),
    "huge ids": CLEAN.assign(Subject=IDS + 2**60),
    "unused levels": CLEAN.assign(Subject=pd.Categorical(IDS, [1, *IDS.unique()[::-1], 2])),
    "nullable": CLEAN.convert_dtypes(),
    "arrow": CLEAN.convert_dtypes(dtype_backend="pyarrow"),
    "small integers": CLEAN.astype({"Days": "uint8"}),
    "objects": CLEAN.astype(object),
    "polars": pl.from_pandas(CLEAN),
    "dictionary": CLEAN.to_dict("list"),
    "text": CLEAN.astype({"Reaction": str, "Days": str}),
    "padded text": CLEAN.assign(Reaction=" " + CLEAN.Reaction.astype(str) + " "),
    "arrow text": CLEAN.astype({"Reaction": str}).convert_dtypes(dtype_backend="pyarrow"),
    "gap in an unused column": CLEAN.assign(note=np.nan),
    "dates": CLEAN.assign(Days=pd.Timestamp("2024-02-27") + DAYS),
    "zoned dates": CLEAN.assign(Days=pd.Timestamp("2024-03-27", tz="Europe/Paris") + DAYS),
    "date objects": CLEAN.assign(Days=(pd.Timestamp("2024-02-27") + DAYS).dt.date),
    "periods": CLEAN.assign(Days=(pd.Timestamp("2024-02-27") + DAYS).dt.to_period("D")),
    "durations": CLEAN.assign(Days=DAYS + pd.Timedelta(days=3)),
    "polars dates": pl.from_pandas(CLEAN.assign(Days=pd.Timestamp("2024-02-27", tz="UTC") + DAYS)),
    "arrow dates": CLEAN.assign(Days=pd.Timestamp("2024-02-27") + DAYS).convert_dtypes(
        dtype_backend="pyarrow"
    ),
}


@pytest.mark.parametrize("name", TYPES)
def test_column_types(clean, name):
    assert_same(clean, TYPES[name])


@pytest.mark.parametrize("ordered", [False, True])
def test_a_categorical_time_is_a_line_with_a_warning(clean, ordered):
    data = CLEAN.assign(Days=pd.Categorical(CLEAN.Days, ordered=ordered))
    with pytest.warns(hp.DataWarning, match=r"line in the formula and random.* write C\(Days\)"):
        assert_same(clean, data)
    assert len(model(data, "Reaction ~ C(Days)", random="1").param_names) > 10  # and no warning


def test_single_precision(clean):
    assert_same(clean, CLEAN.astype("float32"), tolerance=1e-6)


@pytest.mark.parametrize("dtype", [bool, "boolean", "bool[pyarrow]", object])
def test_boolean_covariate(dtype):
    late = CLEAN.Days > 4
    fits = [
        model(CLEAN.assign(late=late.astype(t)), "Reaction ~ Days * late").fit()
        for t in (dtype, float)
    ]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params)
    np.testing.assert_allclose(
        *(fit.predict(CLEAN.assign(late=late), interval=None) for fit in fits)
    )


def test_integer_powers_do_not_overflow():
    fits = [
        model(
            CLEAN.assign(x=(CLEAN.Days * 20).astype(kind)), "Reaction ~ I(x**9)", kernel=None
        ).fit()
        for kind in ("uint8", float)
    ]
    assert fits[0].loglik == fits[1].loglik


@pytest.mark.parametrize("form", ["{y} ~ {t}", "I({y} + 0) ~ I({t} * 1)"])
@pytest.mark.parametrize(
    "names",
    [
        ("reaction time (ms)", "día [n]", "who?"),
        ("a~b", "x|y", "c:d"),
        ("µg", "class", "1st"),
        ("y", "C", "r"),
        ("C", "I", "y"),
        ("I", "r", "np"),
        ("scale", "log", "C"),
    ],
)
def test_awkward_column_names(clean, names, form):
    C = I = r = y = np.arange(180.0)  # noqa: E741, F841
    response, days, subject = names
    options = {"subject": subject, "time": days, "random": f"1 + `{days}`"}
    formula = form.format(y=f"`{response}`", t=f"`{days}`")
    assert_same(clean, CLEAN.set_axis(names, axis=1), formula=formula, **options)


def test_a_column_named_c_beside_the_function_c():
    data = CLEAN.assign(C=CLEAN.Subject % 3)
    C = 5  # noqa: F841
    fit = hp.HPFR("Reaction ~ C(C)", data, subject="Subject", time="Days").fit()
    assert list(fit.params.index[:3]) == ["Intercept", "C(C)[T.1]", "C(C)[T.2]"]


def test_formulas_see_the_callers_functions_and_constants_but_not_their_data(clean):
    def unchanged(values, by):
        return values * by

    one, hidden = 1.0, np.arange(180.0)  # noqa: F841
    options = {"subject": "Subject", "time": "Days", "random": "1 + Days"}
    fit = hp.HPFR("Reaction ~ unchanged(Days, one)", CLEAN, **options).fit()
    np.testing.assert_allclose(fit.predict(CLEAN, seed=1, n_draws=200), clean[1])
    with pytest.raises(hp.DataError, match="'hidden', which is not a column"):
        hp.HPFR("Reaction ~ hidden", CLEAN, **options)


@pytest.mark.parametrize("repeated", [False, True])
@pytest.mark.parametrize("convert", [lambda d: d, pd.DataFrame.convert_dtypes, pl.from_pandas])
def test_missing_values_drop_exactly_their_rows(convert, repeated):
    whole = CLEAN.assign(x=np.sin(np.arange(180)), arm=np.where(CLEAN.Subject % 2, "a", "b"))
    data = whole
    for column, rows in (("Reaction", [3, 50]), ("x", 20), ("Days", 41), ("Subject", 77)):
        data = changed(column, rows, np.nan, data)
    data.loc[90, "arm"], data.loc[179] = " ", np.nan
    data = convert(data.set_axis(np.arange(180) % 5) if repeated else data)
    counts = "7 of 180 rows.*Reaction: 3, Days: 2, x: 2, arm: 2, Subject: 2"
    with pytest.warns(hp.DataWarning, match=counts) as caught:
        fit = model(data, "Reaction ~ Days + x + arm").fit()
    assert len(caught) == 1
    assert caught[0].filename == __file__
    kept = whole.drop([3, 50, 20, 41, 77, 90, 179])
    expected = model(kept, "Reaction ~ Days + x + arm").fit()
    pd.testing.assert_series_equal(fit.params, expected.params)
    with pytest.warns(hp.DataWarning, match="7 of 180 rows of `history`"):
        np.testing.assert_allclose(
            fit.predict(kept, history=data, seed=1), expected.predict(seed=1)
        )
    with pytest.raises(hp.DataError, match=counts):
        model(data, "Reaction ~ Days + x + arm", missing="raise")


def test_a_level_that_only_dropped_rows_have_makes_no_column():
    data = changed("Reaction", 0, np.nan).assign(arm=["c"] + ["a", "b"] * 89 + ["a"])
    with pytest.warns(hp.DataWarning, match="Dropped 1 of 180"):
        assert model(data, "Reaction ~ arm").param_names[:2] == ["Intercept", "arm[T.b]"]


TEXT = CLEAN.astype({"Reaction": str})
MEASURED = CLEAN.assign(x=TEXT.Reaction)
REFUSED = {
    "all missing": (CLEAN.assign(Days=np.nan), {}, "'Days' is missing in every row"),
    "no rows": (CLEAN.head(0), {}, "no rows"),
    "one subject": (CLEAN.head(10), {}, "only one subject"),
    "decimal commas": (
        TEXT.assign(Reaction=TEXT.Reaction.str.replace(".", ",")),
        {},
        "'Reaction'.*'249,56'.*decimal=",
    ),
    "thousands": (changed("Reaction", 4, "1,234.5"), {}, "'Reaction'.*'1,234.5'.*thousands="),
    "below a limit": (changed("Reaction", 4, "<5", TEXT), {}, r"'Reaction'.*na_values=\['<5'\]"),
    "a dot": (changed("Days", 4, "."), {}, r"'Days'.*na_values=\['.'\]"),
    "kernel text": (
        changed("x", 4, "<5", MEASURED),
        {"kernel": hp.Exponential("x")},
        "'x'.*'<5'.*na_values",
    ),
    "measurements": (MEASURED, {"formula": "Reaction ~ x"}, r"'x' holds numbers as text.*read_csv"),
    "measurements and a mark": (changed("x", 4, "<5", MEASURED), {"random": "x"}, "'x'.*na_values"),
    "measurements with commas": (
        MEASURED.assign(x=MEASURED.x.str.replace(".", ",")),
        {"formula": "Reaction ~ x"},
        "'x'.*decimal=",
    ),
    "codes and a dot": (
        CLEAN.assign(x=["1", "2", "."] * 60),
        {"formula": "Reaction ~ x"},
        "na_values",
    ),
    "arithmetic on text": (
        CLEAN.assign(x=["1", "2"] * 90),
        {"formula": "Reaction ~ np.log(x)"},
        "'x' holds text",
    ),
    "infinity": (changed("Reaction", 17, np.inf), {}, "'Reaction' is infinite in row 17"),
    "log of zero": (CLEAN[5:], {"formula": "Reaction ~ np.log(Days)"}, r"np.log\(Days\).*row 10"),
    "root of a negative": (CLEAN, {"formula": "np.sqrt(Reaction - 250) ~ 1"}, "sqrt.*row 0"),
    "text dates": (TYPES["dates"].astype({"Days": str}), {}, "pd.to_datetime"),
    "text dates, day first": (
        CLEAN.assign(Days=TYPES["dates"].Days.dt.strftime("%d/%m/%Y")),
        {},
        "pd.to_datetime",
    ),
    "misspelt term": (CLEAN, {"formula": "Reaction ~ days"}, "Did you mean 'Days'"),
    "misspelt subject": (CLEAN, {"subject": "Subjet"}, "Did you mean 'Subject'"),
    "misspelt kernel column": (CLEAN, {"kernel": hp.Matern("Day")}, "Did you mean 'Days'"),
    "misspelt family": (CLEAN, {"family": "slsh"}, "Did you mean 'slash'"),
    "family's other name": (CLEAN, {"family": "gaussian"}, "Did you mean 'normal'"),
    "lme4 term": (
        CLEAN,
        {"formula": "Reaction ~ Days + (1 + Days | Subject)"},
        r"random='1 \+ Days'",
    ),
    "lme4 term with a call": (
        CLEAN,
        {"formula": "Reaction ~ (log(Days) | Subject)"},
        r"log\(Days\)",
    ),
    "nlme term": (CLEAN, {"random": "~ 1 | Subject"}, "random='1' and subject='Subject'"),
    "no response": (CLEAN, {"formula": "~ Days"}, "needs a response"),
    "two responses": (CLEAN, {"formula": "Reaction + Days ~ 1"}, "one numeric column"),
    "broken formula": (CLEAN, {"formula": "Reaction ~ Days +* 2"}, "Cannot read"),
    "lag across subjects": (CLEAN, {"formula": "Reaction ~ lag(Days)"}, "hp.lag"),
    "twin columns": (pd.concat([CLEAN, CLEAN.Days], axis=1), {}, "several columns named 'Days'"),
    "no table": (CLEAN.to_numpy(), {}, "not a table"),
    "lazy table": (pl.from_pandas(CLEAN).lazy(), {}, "collect"),
    "constant response": (CLEAN.assign(Reaction=3.0), {}, "constant"),
    "exact fit": (CLEAN.assign(Reaction=1e9 + 0.3 * CLEAN.Days), {}, "exactly"),
    "too many knots": (CLEAN, {"varying": "1", "basis": hp.BSpline(9)}, "at most 8 equally"),
    "knots in a gap": (
        CLEAN.assign(Days=CLEAN.Days + CLEAN.Subject / 400 + 30 * (CLEAN.Days > 4)),
        {"varying": "1", "basis": hp.BSpline(12)},
        "at most 3 equally",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_cause(name):
    data, options, message = REFUSED[name]
    with pytest.raises(hp.DataError, match=message):
        model(data, **options)


def test_text_codes_are_a_factor_and_c_asks_for_one():
    data = CLEAN.assign(arm=(CLEAN.Subject % 2 + 1).astype(str), day=CLEAN.Days.astype(str))
    assert "arm[T.2]" in model(data, "Reaction ~ arm").param_names
    assert "C(day)[T.9]" in model(data, "Reaction ~ C(day)").param_names
    assert "C(Days)[T.9]" in model(data, "Reaction ~ C(Days)").param_names


def test_dates_keep_their_origin_in_prediction(clean):
    fit = model(TYPES["zoned dates"]).fit()
    late = TYPES["zoned dates"].tail(3)
    late = late.assign(Days=late.Days.dt.tz_convert("Asia/Tokyo"))
    np.testing.assert_allclose(fit.predict(late, seed=1, n_draws=200), clean[1].tail(3), rtol=1e-6)
    for other, message in ((CLEAN, "pd.to_datetime"), (TYPES["dates"], "time zone")):
        with pytest.raises(hp.DataError, match=message):
            fit.predict(other)
    with pytest.raises(hp.DataError, match="holds dates here"):
        clean[0].predict(TYPES["dates"])


def test_near_twins_among_ids_and_levels_are_named():
    with pytest.warns(hp.DataWarning, match="'A1', 'a1 '"):
        model(CLEAN.assign(Subject=IDS.astype(str).replace({"308": "A1", "309": "a1 "})))
    with pytest.warns(hp.DataWarning, match="'arm'.*'Drug', 'drug'"):
        model(CLEAN.assign(arm=["Drug", "drug", "none"] * 60), "Reaction ~ arm")


def test_the_model_and_the_callers_table_are_independent(clean):
    data = CLEAN.copy()
    built = model(data)
    built.fit().predict(data, history=data)
    pd.testing.assert_frame_equal(data, CLEAN)
    shown = built.data
    data.loc[:, "Reaction"], shown.loc[:, "Days"] = 0.0, 0
    assert built.fit().loglik == built.replace().fit().loglik == clean[0].loglik


def limit_cases():
    long = pd.DataFrame({"Subject": [0] * 6001 + [1], "Days": np.arange(6002.0), "Reaction": 0.0})
    long["Reaction"] = np.sin(long.Days)
    yield long, {}, "6,001 rows.*Nystrom"
    wide = long.assign(Subject=np.arange(6002) // 2)
    yield wide, {"formula": "Reaction ~ C(Subject)"}, "3,001 columns"
    yield wide, {"varying": "1", "basis": hp.BSpline(10**9)}, "limit is 2,500"


@pytest.mark.parametrize(("data", "options", "message"), list(limit_cases()))
def test_limits_are_refused_before_anything_is_allocated(data, options, message):
    tracemalloc.start()
    with pytest.raises(hp.DataError, match=message):
        model(data, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_too_many_draws_are_refused(clean):
    with pytest.raises(hp.DataError, match="Lower n_draws"):
        clean[0].draw(n_draws=10**9)
    with pytest.raises(hp.DataError, match="Lower n_draws"):
        clean[0].predict(n_draws=10**10)
    with pytest.raises(hp.DataError, match="coarser grid"):
        clean[0].draw(pd.DataFrame({"Subject": 308, "Days": np.linspace(0, 9, 7000)}), n_draws=1)


@pytest.mark.parametrize("twin", ["caf\u0065\u0301", "café.", "\uff43afé", "café\u200b", "ca\nfé"])
def test_levels_that_only_look_the_same_are_named(twin):
    arms = np.array(["café", twin, "tea"], dtype=object)[CLEAN.Subject % 3]
    with pytest.warns(hp.DataWarning, match="differ only in case.*café"):
        model(CLEAN.assign(arm=arms), formula="Reaction ~ Days + arm")


def test_a_misread_file_gets_the_option_that_mends_it():
    for text, option in (
        (CLEAN.to_csv(sep=";"), r"sep=';'"),
        ("Sleep study,,,\n" + CLEAN.to_csv(), "skiprows="),
    ):
        with pytest.raises(hp.DataError, match=f"the response 'Reaction'.*{option}"):
            model(pd.read_csv(io.StringIO(text)))


def test_replace_says_how_to_bring_in_an_unused_column():
    wider = CLEAN.assign(night=CLEAN.Days % 2)
    for change in ({"formula": "Reaction ~ night"}, {"kernel": hp.Matern("night")}):
        with pytest.raises(hp.DataError, match=r"'night'.* the whole table as data="):
            model(wider).replace(**change)
        assert "night" in model(wider).replace(data=wider, **change).data
