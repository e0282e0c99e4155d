"""Means and averaged tests follow the model's terms, however those are written."""

import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import dataset
from matplotlib import pyplot as plt
from trial import beat_the_blues

import hpfr_pm as hp


def reml(formula, data, subject="id", time="month", **options):
    options = {"kernel": None, "family": "normal"} | options
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped .* aliased")
        model = hp.HPFR(formula, data, subject=subject, time=time, **options)
    return model.fit(method="reml")


def chick_fit(formula, **columns):
    data = dataset("datasets", "ChickWeight")
    data = data.assign(diet="d" + data["Diet"].astype(str)).assign(**columns)
    return reml(formula, data, "Chick", "Time")


def orthodont(formula):
    return reml(formula, dataset("nlme", "Orthodont"), "Subject", "age")


def test_a_mean_of_factors_alone_has_averaged_tests():
    tests = orthodont("distance ~ Sex * C(age)").wald_tests(average=True)
    assert tests.loc["Sex", "f_statistic"] == pytest.approx(9.2921, abs=1e-4)


@pytest.mark.parametrize("levels", [["No", "Yes"], ["Yes", "No"]])
def test_a_term_that_stands_in_for_a_missing_one_is_averaged(levels):
    data = beat_the_blues()
    data["drug"] = pd.Categorical(data["drug"], levels)
    fit = reml("bdi ~ treatment * drug + month:treatment + month:drug", data)
    found = fit.wald_tests(average=True).loc["month:treatment", "f_statistic"]
    assert found == pytest.approx(11.036, abs=1e-3)
    assert "'month:treatment'" in " ".join(fit.summary().notes)


@pytest.mark.parametrize("made", ["C(pre > 25)", "I(pre > 25)", "C(np.where(pre > 25, 'h', 'l'))"])
def test_a_factor_made_in_the_formula_is_averaged(made):
    fit = reml(f"bdi ~ month + treatment * {made}", beat_the_blues())
    np.testing.assert_allclose(fit.means("treatment")["estimate"], [14.92, 17.96], atol=0.005)
    low, high = fit.means("treatment", {"pre": [10, 40]})["estimate"][:2]
    assert (low, (low + high) / 2) == pytest.approx((9.07, 14.92), abs=0.005)
    strata = fit.means(made, {"treatment": "BtheB"})["estimate"]
    assert sorted(strata) == pytest.approx([low, high])


def test_a_step_made_into_numbers_is_held_at_its_mean_as_a_column_is():
    data = beat_the_blues().eval("high = 1.0 * (pre > 25)")
    made, column = (
        reml(f"bdi ~ month + treatment * {term}", data).means("treatment")
        for term in ("I(1.0 * (pre > 25))", "high")
    )
    pd.testing.assert_frame_equal(made, column, rtol=1e-6)


def test_a_made_factor_that_is_only_partly_given_is_pointed_out():
    fit = reml("bdi ~ treatment + I((treatment == 'TAU') & (pre > 25))", beat_the_blues())
    with pytest.warns(hp.DataWarning, match="was not averaged, but taken with 'pre' at the mean"):
        fit.means("treatment")
    assert fit.means("treatment", {"pre": 30}).notna().all(axis=None)


@pytest.mark.parametrize("nesting", ["group / diet", "group + diet", "C(diet != 'd1') / diet"])
def test_nested_cells_are_averaged_where_they_exist(nesting):
    fit = chick_fit(
        f"weight ~ Time + {nesting}", group=lambda d: np.where(d["Diet"] == 1, "control", "protein")
    )
    diets = fit.means("diet")["estimate"]
    np.testing.assert_allclose(diets, [104.67, 120.88, 141.22, 134.69], atol=0.005)
    group = "group" if "group" in nesting else "C(diet != 'd1')"
    groups = fit.means(group)["estimate"]
    np.testing.assert_allclose(groups, [diets[0], diets[1:].mean()])
    time, counts = fit.model.data["Time"].mean(), fit.model.data["diet"].value_counts().sort_index()
    for weights, expected in (
        ("equal", groups.mean()),
        ("proportional", np.average(diets, weights=counts)),
    ):
        found = fit.means("Time", {"Time": time}, weights=weights)["estimate"].item()
        assert found == pytest.approx(expected)
    within = fit.means(group, weights="proportional")["estimate"][1]
    assert within == pytest.approx(np.average(diets[1:], weights=counts[1:]))
    test = fit.wald_tests(average=True).loc[group, "p_value"]
    assert test == pytest.approx(fit.contrasts(group)["p_value"].item())


def test_a_factor_that_is_nested_with_the_visits_follows_them():
    data = beat_the_blues().eval("late = month > 4")
    fit = reml("bdi ~ C(month) + treatment * late", data)
    at = {"month": [2, 8], "treatment": "TAU"}
    expected = fit.predict(pd.DataFrame(at).eval("late = month > 4"), target="mean")
    np.testing.assert_allclose(fit.means("treatment", at)["estimate"], expected["estimate"])


@pytest.mark.parametrize(
    "age",
    [
        lambda d: d["Time"] + d["Chick"] % 3,
        lambda d: d["Time"] + 30 * (d["Chick"] % 7),  # mostly between subjects
        lambda d: np.sqrt(d["Time"]) * (d["Diet"] > 1) + d["Chick"] % 2,  # in some arms only
    ],
)
def test_a_column_that_moves_with_the_time_is_pointed_out(age):
    fit = chick_fit("weight ~ age + diet", age=age)
    with pytest.warns(hp.DataWarning, match=r"moves with .* held fixed.*at=\{\"age\": \.\.\.\}"):
        fit.contrasts("diet", {"Time": [0, 21]})
    fit.contrasts("diet", {"Time": 21, "age": 22})


def test_a_column_that_moves_with_the_arm_is_pointed_out():
    fit = chick_fit("weight ~ Time + diet + dose", dose=lambda d: 10 * d["Diet"] + d["Chick"] % 3)
    with pytest.warns(hp.DataWarning, match=r"'dose' .* moves with 'diet'.*at=\{\"dose\""):
        fit.means("diet")
    fit.means("diet", {"dose": 20})


@pytest.mark.parametrize(
    "bend", ["I(age >= 11)", "C(age > 11)", "I(1.0 * (age > 11))", "np.maximum(age - 11, 0)"]
)
def test_there_is_no_slope_at_a_jump_or_a_corner(bend):
    fit = orthodont(f"distance ~ Sex * (age + {bend})")
    with pytest.warns(hp.DataWarning, match="no slope for 'contrast Male - Female'.*jump"):
        assert fit.contrasts("Sex", of="slope").iloc[:, 1:].isna().all(axis=None)
    sides = fit.contrasts("Sex", {"age": [8, 10.999, 11.001, 14]}, of="slope")["estimate"]
    assert sides.notna().all()
    if "maximum" not in bend:
        np.testing.assert_allclose(sides, 0.1605, atol=5e-5)


def test_a_jump_that_the_arms_share_leaves_their_difference_a_slope():
    fit = orthodont("distance ~ Sex * age + I(age > 8)")
    found = fit.contrasts("Sex", {"age": 8}, of="slope")["estimate"].item()
    assert found == pytest.approx(fit.params["Sex[T.Male]:age"])
    with pytest.warns(hp.DataWarning, match="no slope"):
        assert fit.means("Sex", {"age": 8}, of="slope")["estimate"].isna().all()


def test_the_plot_of_the_mean_is_the_table_of_means():
    fit = reml("bdi ~ pre + C(month) * treatment + C(pre > 25)", beat_the_blues())
    ax = hp.plot.mean(fit, {"treatment": ["BtheB", "TAU"]})
    expected = fit.means("treatment", {"month": [2, 4, 6, 8]})
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    np.testing.assert_allclose(drawn, expected["estimate"])
    bars = np.concatenate([one.get_segments() for one in ax.collections])
    np.testing.assert_allclose(bars[:, :, 1], expected[["lower", "upper"]])
    assert ax.get_title() == f"at pre {fit.model.data['pre'].mean():.4g}; averaged over C(pre > 25)"
    plt.close(ax.figure)


SHAPES = [
    "{a} * {b} * t",
    "{a} * {b} + t:{a} + t:{b}",
    "t + {a} + {a}:{b} + x:{c}",
    "{a} * {c} + {b} * {c} + C(t)",
    "t + I(t**2):{a} + I(t**2):{b} + {c}",
    "{a}:{b} + {a}:{c} + x",
    "x * {a} * {b} + t * {c}",
]


@pytest.mark.parametrize("seed", range(2 * len(SHAPES)))
def test_results_do_not_depend_on_how_factors_are_written(seed):
    rng = np.random.default_rng(seed)
    # Every cell has a subject, and the cells' sizes differ.
    cells = np.concatenate([np.arange(12), rng.integers(12, size=24)])
    data = pd.DataFrame({"id": np.repeat(np.arange(36), 3), "t": np.tile([0, 1, 3], 36)})
    sources = dict(zip("abc", np.unravel_index(cells[data["id"]], (3, 2, 2)), strict=True))
    data["x"] = rng.normal(2, 1, len(data))
    data["y"] = data["t"] + rng.normal(size=36)[data["id"]] + rng.normal(size=len(data))
    data["y"] += sources["a"] * (sources["b"] + 0.3 * data["t"]) + sources["c"]
    data = data.assign(**{name: [f"{name}{code}" for code in sources[name]] for name in "abc"})
    data = data.assign(**{f"{n}_score": sources[n] + rng.uniform(size=len(data)) for n in "bc"})

    def results(table, terms, average=True):
        formula = SHAPES[seed // 2].format(**terms)
        if not average:
            formula = formula.replace("C(t)", "C(t, contr.sum)")
        fit = reml(f"y ~ {formula}", table, time="t")
        at, levels = {"t": [0, 3]}, ["a0", "a1", "a2"]
        found = [
            fit.means("a", at | {"a": levels}, weights=weights)[["estimate", "se", "df"]]
            for weights in ("equal", "proportional")
        ]
        found.append(fit.contrasts("a", at | {"a": levels}, pairs=True)[["estimate", "se", "df"]])
        tests = fit.wald_tests(average=average)[["statistic", "df"]]
        return np.concatenate([np.ravel(table) for table in (*found, tests)])

    # Under sum coding the plain tests are those of type III, so nothing is averaged for these.
    expected = results(data, {name: f"C({name}, contr.sum)" for name in "abc"}, average=False)
    shuffled = {n: pd.Categorical(data[n], rng.permutation(data[n].unique())) for n in "abc"}
    codings = ["{}", "C({}, contr.helmert)", "C({}, contr.poly)", "C({}, contr.SAS)"]
    coded = {name: rng.choice(codings).format(name) for name in "abc"}
    made = {"a": "a", "b": "C(b_score < 1)", "c": "C(np.floor(c_score))"}
    for table, terms in ((data.assign(**shuffled), coded), (data, made)):
        np.testing.assert_allclose(results(table, terms), expected, rtol=2e-4, atol=1e-7)
