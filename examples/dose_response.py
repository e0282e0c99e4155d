"""Section 3 of Cao, Shi and Lee, on a simulated stand-in for their renal anaemia data.

It finds the outlying patients, compares four families, and works out the dose that would bring a
patient's haemoglobin to its target. The pictures and the saved fit go to output/.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import hpfr_pm as hp

TARGET = 11.8  # g/dl
OUTPUT = Path("output")


def transformed(prescribed):
    return np.log(10 * np.asarray(prescribed) + 1)


def prescribed(dose):
    return (np.exp(dose) - 1) / 10


def show_prescribed(ax):
    """Label an axis of transformed doses with the doses that a doctor writes."""
    ticks = [0, 0.1, 0.25, 0.5, 1, 1.5, 2.5]
    ax.set_xticks(transformed(ticks), [f"{tick:g}" for tick in ticks])
    ax.set_xlabel("dose prescribed two months earlier")


def finish(figure, name):
    figure.suptitle("Simulated stand-in for the renal anaemia data", fontsize="medium")
    figure.savefig(OUTPUT / f"renal_{name}.png", dpi=130)
    plt.close(figure)


OUTPUT.mkdir(exist_ok=True)
data = hp.datasets.renal_like(seed=0)

# The table's `dose` is the transformed dose of two months before. On your own table, make it so:
data["given"] = transformed(data["prescribed"])
lagged = hp.lag(data, "given", 2, subject="patient", time="month")
print(f"hp.lag gives `dose` again in {np.isclose(lagged, data['dose']).sum()} of {len(data)} rows;")
print(f"the other {lagged.isna().sum()} are the first two months, whose dose is the run-in's.\n")

model = hp.HPFR(
    "hb ~ month + dose + I(dose**2)",
    data,
    subject="patient",
    time="month",
    kernel=hp.SquaredExponential("month", "dose"),
)
families = "normal", "t", "slash", "contaminated"
fits = {family: model.replace(family=family).fit() for family in families}
normal, robust = fits["normal"], fits["t"]

# Outliers: the patients that the Gaussian model cannot explain (the paper's Figure 1).
outliers = normal.subjects.query("p_value < 0.01").index.tolist()
planted = data.loc[data["outlier"], "patient"].unique().tolist()
print(f"Patients beyond the 1% cutoff of the normal model: {outliers}")
print(f"Patients simulated as outliers: {planted}\n")
figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
hp.plot.curves(normal, ax=axes[0, 0])
hp.plot.distances(normal, ax=axes[0, 1])
for ax, name in zip(axes[1], ("prescribed", "given"), strict=True):
    ax.hist(data[name], bins=20, color="#0072B2")
    ax.set(xlabel="prescribed" if name == "prescribed" else "log(10 prescribed + 1)", ylabel="rows")
finish(figure, "data")

# Model choice (Table 1), with each estimate's change when the outliers are removed.
table = hp.compare(fits, without=outliers)
print(table.drop(columns=["family", "converged", "error"]).T.round(3).to_string(na_rep=""))
print(f"\nLowest BIC: {table['bic'].idxmin()}\n\n{robust.summary()}\n")
figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
hp.plot.qq(normal, ax=axes[0, 0]).set_title("normal")
hp.plot.qq(robust, ax=axes[0, 1]).set_title("t")
hp.plot.weights(robust, ax=axes[0, 2]).set_title("t")
hp.plot.residuals(robust, kind="whitened", against="month", ax=axes[1, 0])
hp.plot.variogram(robust, ax=axes[1, 1])
hp.plot.mean(robust, ax=axes[1, 2])
finish(figure, "checks")

# Which fixed ν forecasts a new patient's second half-year best?
candidates = {f"nu={nu}": model.replace(family=hp.StudentT(nu=nu)) for nu in (2, 4, 8)}
print(hp.cross_validate(candidates | {"normal": normal.model}, task="forecast"), end="\n\n")

# The population's dose-response, with and without the outliers (Figure 2).
doses, rest = np.linspace(0, transformed(2.5), 60), data[~data["patient"].isin(outliers)]
figure, axes = plt.subplots(1, 4, figsize=(13, 3.6), sharey=True, layout="constrained")
for ax, (family, fit) in zip(axes, fits.items(), strict=True):
    for label, one in ("all patients", fit), ("no outliers", fit.model.replace(data=rest).fit()):
        hp.plot.dose_response(
            one, "dose", {"month": 6}, doses=doses, target="mean", label=label, ax=ax
        )
    ax.set_title(f"{family}, month 6")
    show_prescribed(ax)
finish(figure, "population")

# What should each patient take at month 12, to be on target at month 14 (Figure 3)?
at = pd.DataFrame({"patient": robust.subjects.index, "month": 14}).set_index("patient", drop=False)
advice = robust.solve_for("dose", at, value=TARGET, bounds=(0, doses[-1]), seed=1)
advice["prescribe"] = prescribed(advice["solution"])
print(advice[["prescribe", "reached", "lower", "upper", "lowest", "highest"]].head(6).round(2))
print(f"A dose from 0 to 2.5 reaches {TARGET} g/dl in {advice['reached'].sum()} of 74 patients.")
shown = advice.query("reached").sort_values("solution").index[[-1, advice["reached"].sum() // 2]]
figure, axes = plt.subplots(2, 2, figsize=(10, 7), sharey=True, layout="constrained")
for row, patient in zip(axes, shown, strict=True):
    for ax, family in zip(row, ("normal", "t"), strict=True):
        case = {"patient": patient, "month": 14}
        hp.plot.dose_response(fits[family], "dose", case, doses=doses, value=TARGET, ax=ax)
        ax.set_title(f"{family}, month 14")
        ax.legend(ax.lines[:1], [f"target {TARGET}"], title=f"patient {patient}")
        show_prescribed(ax)
finish(figure, "patients")
finish(hp.plot.forecasts(robust, subjects=[*shown, *outliers[:4]])[0].figure, "forecasts")

robust.save(OUTPUT / "renal_fit.json")
print(f"\nSaved and loaded again: {hp.load(OUTPUT / 'renal_fit.json')}")
print(f"The pictures are in {OUTPUT}/.")
