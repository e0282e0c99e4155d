"""Words on a plot: names that fit, and labels that stay apart."""

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hpfr_pm.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: More labels than this hide the points that they name.
_MOST_LABELS = 10
#: So do labels with more characters than this in all.
_MOST_CHARACTERS = 120
#: The characters of a name that fit over a small panel.
_LONGEST = 30


def names(ids: Iterable[Any]) -> list[str]:
    """Return ids as text. A long one loses its middle, unless two would then be the same."""
    whole = [_plain(one) for one in ids]
    half = _LONGEST // 2
    short = [f"{n[: half - 1]}…{n[-half:]}" if len(n) > _LONGEST else n for n in whole]
    return [style.text(name) for name in (short if len(set(short)) == len(set(whole)) else whole)]


def titles(subject: str, ids: Iterable[Any]) -> list[str]:
    """Return the titles of subjects' panels, with the column's name where there is room."""
    found = names(ids)
    if len(subject) + max(map(len, found)) < _LONGEST:
        return [f"{style.text(subject)} {name}" for name in found]
    return [textwrap.fill(name, _LONGEST) for name in found]


def differences(table: pd.DataFrame, always: str | None = None) -> list[str | None]:
    """Describe each row of a table by the columns in which the rows differ."""
    shown = [name for name in table if name == always or table[name].nunique() > 1]
    cells = [[f"{style.text(name)} {value}" for value in _values(table[name])] for name in shown]
    return [", ".join(row) for row in zip(*cells, strict=True)] or [None] * len(table)


def label(ax: "Axes", x: Any, y: Any, ids: Iterable[Any], others: Any = None) -> None:
    """Name the first few points, each clear of the other names and, if it can be, of `others`."""
    from hpfr_pm.plot.placement import Placer

    first = names(list(ids)[:_MOST_LABELS])
    ends = np.cumsum([len(name) for name in first])
    first = first[: max(1, int(np.sum(ends <= _MOST_CHARACTERS)))]
    places = zip(np.asarray(ax.convert_xunits(x)), np.asarray(y, float), strict=True)
    written = [
        ax.annotate(
            name,
            place,
            xytext=(0, 0),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize="small",
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5},
            arrowprops={"arrowstyle": "-", "linewidth": 0.5, "color": "0.3", "shrinkA": 0},
            in_layout=False,
        )
        for name, place in zip(first, places, strict=False)
    ]
    if written:
        ax.add_artist(Placer(written, np.empty((0, 2)) if others is None else others))


def _values(values: pd.Series) -> list[str]:
    """Write numbers with four digits, or with as many as tell them apart."""
    for digits in (4, 8, 17):
        found = names(f"{v:.{digits}g}" if isinstance(v, float) else v for v in values)
        if len(set(found)) >= values.nunique():
            break
    return found


def _plain(value: Any) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_plain, value))
    midnight = isinstance(value, pd.Timestamp) and value == value.normalize()
    return str(value.date() if midnight else value)
