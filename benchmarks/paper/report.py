"""The studies' tables in Markdown, beside the paper's published figures."""

from pathlib import Path

import numpy as np
import pandas as pd

KEYS = ["table", "scheme", "case", "model", "method", "level"]
#: Each table's title, and the keys of its rows and of its columns.
LAYOUT = {
    2: ("RMSE of the mean curve", ["case", "scheme"], ["model"]),
    3: ("RMSE of the random terms", ["case", "scheme"], ["model"]),
    4: ("Coverage (%) for the random terms", ["case", "level", "scheme", "method"], ["model"]),
    5: ("Interval length for the random terms", ["case", "level", "scheme", "method"], ["model"]),
    6: ("RMSE for a new subject's responses", ["case", "scheme"], ["model"]),
    7: ("Coverage (%) for a new subject's responses", ["case", "level", "scheme"], ["model"]),
    8: ("Interval length for a new subject's responses", ["case", "level", "scheme"], ["model"]),
}
APPENDIX = """# The paper's tables

`make paper` writes this page. Each cell is ours ± its Monte Carlo standard error,
and then Cao, Shi and Lee's in brackets. The mark ✗ shows a cell that is more than three
standard errors from theirs. The data are simulated, and
[Validation](validation.md#the-papers-schemes) explains the labels."""


def keyed(cells):
    cells = cells.reindex(columns=dict.fromkeys([*KEYS, *cells.columns]))
    numbers = cells[["table", "level"]].fillna(0).astype(int)
    return cells.assign(**cells[KEYS].astype(str).where(cells[KEYS].notna(), "")).assign(**numbers)


def average(cells):
    """Return each cell's mean over the replications, and its Monte Carlo standard error."""
    return keyed(cells).groupby(KEYS, sort=False).value.agg(ours="mean", se="sem").reset_index()


def compare(cells, replications):
    """Set each cell beside the paper's. z counts both Monte Carlo errors, and rounding."""
    published = keyed(pd.read_csv(Path(__file__).with_name("published.csv"), dtype={"case": str}))
    table = published.merge(average(cells), on=KEYS)
    table["digits"] = np.where(table.table.isin([4, 7]), 1, 3)
    # The paper gives no errors. Its 50 replications are taken to spread as ours do.
    variance = table.se**2 * (1 + replications / 50) + 100.0**-table.digits / 12
    return table.assign(z=(table.ours - table.paper) / np.sqrt(variance))


def markdown(table):
    lines = [list(table.columns), ["---"] * table.shape[1], *table.astype(str).to_numpy().tolist()]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def pivot(table, rows, columns):
    wide = table.pivot_table("text", rows, columns, aggfunc="first", sort=False)
    wide.columns = [" ".join(map(str, np.atleast_1d(name))) for name in wide.columns]
    return wide.reset_index()


def tables(cells, replications):
    table = compare(cells, replications)
    outside = table.z.abs() > 3
    table["text"] = [
        f"{row.ours:.{row.digits}f} ± {row.se:.{row.digits}f} ({row.paper:.{row.digits}f})"
        + " ✗" * out
        for row, out in zip(table.itertuples(), outside, strict=True)
    ]
    parts = [
        f"{(~outside).sum()} of {len(table)} cells ({100 * (~outside).mean():.1f}%) are within "
        f"three standard errors of the paper's, with {replications} replications.",
        "## Cells outside",
        markdown(table[outside][[*KEYS, "text"]].assign(z=table.z[outside].round(1))),
    ]
    for number, (title, rows, columns) in LAYOUT.items():
        wide = pivot(table[table.table == number], rows, columns).sort_values("case", kind="stable")
        named = wide.rename(columns={"case": "n"}) if number < 6 else wide
        parts += [f"## Table {number}: {title}", markdown(named)]
    return "\n\n".join(parts)


def appendix(text):
    """Turn the report of `tables` into the manual's page."""
    return f"{APPENDIX}\n\n{text[text.index('## Table') :]}\n"


def coverage(cells, replications):
    table = average(cells)
    table["text"] = [f"{row.ours:.1f} ± {row.se:.1f}" for row in table.itertuples()]
    return "\n\n".join(
        f"### Coverage (%): {case}\n\n{markdown(pivot(part, ['scheme', 'model'], ['level']))}"
        for case, part in table.groupby("case", sort=False)
    )


def consistency(cells, replications):
    table = average(cells).rename(columns={"case": "n"})
    table["text"] = [f"{row.ours:.3f} ± {row.se:.3f}" for row in table.itertuples()]
    return markdown(pivot(table, ["n"], ["model"]))
