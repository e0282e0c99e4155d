"""Moving the labels of points apart. This module imports Matplotlib, so it is imported late."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.text import Annotation, Text

from hpfr_pm.symbolic import Array

#: The distances from its point at which a label is tried, in printer's points.
_REACHES = np.array([4, 12, 22, 34, 48, 64, 84, 110, 140])
#: The clear space around a label's text, in printer's points.
_MARGIN = 1.5
#: Half the side of the square that is kept clear around each named point, in printer's points.
_MARKER = 3
#: Right, left, up, down, and then between them.
_ANGLES = np.radians([0, 180, 90, 270, 45, 135, 315, 225, 68, 112, 292, 248, 22, 158, 338, 202])
#: A label goes this many printer's points further, to leave one more point of the data in view.
_DETOUR = 12
#: It makes that detour for at most this many points, so that in a dense cloud it stays near.
_MOST_SPARED = 5


class Placer(Artist):
    """Gives each label the nearest free place, whenever the figure is drawn at any size.

    The first labels choose first. One that finds no place is left out.
    """

    zorder = -1  # before the labels themselves

    def __init__(self, labels: list[Annotation], others: Array) -> None:
        super().__init__()
        self.labels = labels
        self.others = others
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        # All places are in pixels, and a box is its lower left corner and its upper right one.
        unit = renderer.points_to_pixels(1.0)
        frame = ax.bbox.get_points()
        points = ax.transData.transform([label.xy for label in self.labels])
        others = ax.transData.transform(self.others)
        taken = [np.array([point - _MARKER * unit, point + _MARKER * unit]) for point in points]
        if ax.get_legend() is not None:
            taken.append(ax.get_legend().get_window_extent(renderer).get_points())
        reach = np.repeat(_REACHES, len(_ANGLES))
        heading = np.tile(np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]), (len(_REACHES), 1))
        for label, point in zip(self.labels, points, strict=True):
            label.set_visible(True)
            half = np.array(Text.get_window_extent(label, renderer).size) / 2 + _MARGIN * unit
            centres = point + heading * reach[:, None] * unit + np.round(heading) * half
            centres = np.clip(centres, frame[0] + half, frame[1] - half)
            low = centres[:, None] - half
            high = centres[:, None] + half
            boxes = np.array(taken)
            blocked = ((low < boxes[:, 1]) & (high > boxes[:, 0])).all(axis=2).any(axis=1)
            covered = ((low < others) & (high > others)).all(axis=2).sum(axis=1)
            cost = reach + _DETOUR * np.minimum(covered, _MOST_SPARED)
            best = int(np.argmin(np.where(blocked, np.inf, cost)))
            if blocked[best] or not ax.bbox.contains(*point):
                label.set_visible(False)
                continue
            label.xyann = tuple((centres[best] - point) / unit)
            if label.arrow_patch is not None:
                label.arrow_patch.set_visible(reach[best] > _REACHES[0])
            taken.append(np.array([centres[best] - half, centres[best] + half]))
