"""The README's picture: two odd subjects in twenty bend the normal fit, and not Student-t's."""

from pathlib import Path

from matplotlib.figure import Figure

import hpfr_pm as hp

BLUE = "#0072B2"

data = hp.simulate.scheme("V", seed=1)
grid = data[data.subject == 1]
options = {"varying": "1", "basis": hp.BSpline(knots=18), "random": "0 + t"}
model = hp.HPFR("y ~ 1", data, subject="subject", time="t", **options)

figure = Figure(figsize=(9, 3.5), layout="constrained")
axes = figure.subplots(1, 2, sharey=True)
panels = [("normal", "Normal"), ("t", "Student-t")]
for ax, (family, title) in zip(axes, panels, strict=True):
    for subject, rows in data.groupby("subject"):
        odd = rows.disturbed.any()
        label = "Odd subjects" if subject == 5 else None
        ax.plot(rows.t, rows.y, color="0.5" if odd else "0.88", lw=0.8, zorder=odd, label=label)
    mean = model.replace(family=family).fit().predict(grid, target="mean")
    ax.fill_between(grid.t, mean.lower, mean.upper, color=BLUE, alpha=0.3, lw=0)
    ax.plot(grid.t, mean.estimate, color=BLUE, lw=2, label="Fitted mean, 95% band")
    ax.plot(grid.t, grid["mean"], "k--", lw=1.2, label="True mean")
    error = ((mean.estimate - grid["mean"]) ** 2).mean() ** 0.5
    ax.set(title=f"{title}: error {error:.2f}", xlabel="Time", ylim=(-2.1, 2.6))
figure.legend(
    handles=axes[1].get_legend_handles_labels()[0],
    loc="outside lower center",
    ncols=3,
    frameon=False,
)
axes[0].set_ylabel("Simulated response")
path = Path("output/outliers.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=140)
print(f"Saved {path}")
