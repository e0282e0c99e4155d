"""Figures 4 to 6, each from one simulated data set."""

from matplotlib.figure import Figure

import hpfr_pm as hp
from paper.replications import CASES, fit, generator, hold_out

COLOURS = {"N": "#D55E00", "T": "#0072B2"}
NAMES = {"N": "Normal", "T": "Student-t"}


def band(ax, t, found, model, alpha, label):
    style = {"color": COLOURS[model], "alpha": alpha, "linewidth": 0}
    ax.fill_between(t, found.lower, found.upper, label=label, **style)


def finish(figure, axes, response, columns):
    handles = {}
    for ax in axes.flat:
        handles |= dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(
        handles.values(), handles, loc="outside upper center", ncols=columns, frameon=False
    )
    for ax in axes[-1]:
        ax.set_xlabel("t")
    figure.supylabel(response, fontsize="medium")
    return figure


def mean_curves(data, fits):
    figure, grid = Figure(figsize=(8, 3.2), layout="constrained"), data[data.subject == 1]
    axes = figure.subplots(1, 2, sharey=True, squeeze=False)
    for ax, (model, fitted) in zip(axes.flat, fits.items(), strict=True):
        found = fitted.predict(grid, target="mean")
        band(ax, grid.t, found, model, 0.25, f"{NAMES[model]}, 95% band")
        ax.plot(grid.t, found.estimate, "--", color=COLOURS[model])
        ax.plot(grid.t, grid["mean"], color="black", linewidth=1, label="True mean")
        ax.set_title(f"{NAMES[model]}, simulated Scheme V")
    return finish(figure, axes, "Mean", 3)


def random_terms(data, fits):
    figure = Figure(figsize=(10, 10), layout="constrained")
    axes = figure.subplots(8, 5, sharex=True)
    for offset, (model, fitted) in enumerate(fits.items()):
        for interval, alpha in (("bootstrap", 0.25), ("plugin", 0.5)):
            found = fitted.predict(target="random", interval=interval, seed=1)
            for subject, rows in data.groupby("subject"):
                ax = axes[(subject - 1) // 5 * 2 + offset, (subject - 1) % 5]
                band(ax, rows.t, found.loc[rows.index], model, alpha, f"{NAMES[model]}, {interval}")
                ax.plot(rows.t, rows.random, color="black", linewidth=0.8, label="True random term")
                ax.set_title(
                    f"{subject}" + " (disturbed)" * bool(rows.disturbed.any()), size="small"
                )
    return finish(figure, axes, "Random term, with 95% intervals (simulated Scheme V)", 5)


def new_subjects():
    figure, rng = Figure(figsize=(8, 5.6), layout="constrained"), generator(5)
    axes = figure.subplots(2, 2, sharex=True, sharey="row")
    for row, scheme in zip(axes, ("V", "VI"), strict=True):
        data = hp.simulate.scheme(scheme, n_subjects=21, seed=rng)
        own = data[data.subject == 21]
        for ax, case in zip(row, CASES, strict=True):
            train, test = hold_out(data, case, rng)
            for model in NAMES:
                band(
                    ax,
                    own.t,
                    fit(train, model).predict(own, seed=1),
                    model,
                    0.3,
                    f"{NAMES[model]}, 95%",
                )
            seen = own.drop(test.index)
            ax.plot(seen.t, seen.y, ".", color="black", label="Observed")
            ax.plot(test.t, test.y, "o", color="black", fillstyle="none", ms=4, label="Held out")
            ax.set_title(f"Simulated Scheme {scheme}, {case}")
    return finish(figure, axes, "Response of the new subject", 4)


def save(folder):
    data = hp.simulate.scheme("V", seed=generator(4))
    fits = {model: fit(data, model) for model in NAMES}
    figures = mean_curves(data, fits), random_terms(data, fits), new_subjects()
    for number, figure in enumerate(figures, 4):
        figure.savefig(folder / f"figure{number}.png", dpi=90)
