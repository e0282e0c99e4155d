"""All that calibration learns. It is a few hundred numbers, and holds no subject's rows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpfr_pm.errors import DataError
from hpfr_pm.prediction.calibration.bands import LEVELS, BandRule
from hpfr_pm.prediction.calibration.error_model import N_FEATURES, N_TERMS, ErrorModel
from hpfr_pm.prediction.calibration.held_out import HeldOut
from hpfr_pm.prediction.calibration.reach import Reach
from hpfr_pm.prediction.calibration.situation import KINDS
from hpfr_pm.symbolic import Array

#: With fewer subjects than this, their errors say too little.
FEWEST_SUBJECTS = 8
#: A saved coefficient above this cannot have been learnt, and could overflow.
_LARGEST_COEFFICIENT = 100.0


class Correction(NamedTuple):
    """What was learnt for one kind of prediction."""

    errors: ErrorModel
    band: BandRule

    @classmethod
    def learn(cls, rows: HeldOut) -> "Correction | None":
        """Learn from the held-out rows of one kind, unless too few subjects have any."""
        subjects = len(np.unique(rows.subject))
        if subjects < FEWEST_SUBJECTS:
            return None
        errors = ErrorModel.learn(rows)
        score = errors.law(rows.situation).normal_score(rows.error)
        return cls(errors, BandRule.learn(rows.task, score, rows.side, subjects))


@dataclass(frozen=True, eq=False)
class Calibration:
    """A fit's calibration. `corrections` follows `KINDS`, with None where nothing was learnt."""

    corrections: tuple[Correction | None, ...]
    reach: Reach

    @classmethod
    def learn(cls, rows: HeldOut) -> "Calibration":
        """Learn from the errors on held-out subjects."""
        by_kind = (rows.take(rows.situation.kind == kind) for kind in range(len(KINDS)))
        return cls(tuple(map(Correction.learn, by_kind)), Reach.learn(rows))

    def to_numbers(self) -> dict[str, Any]:
        """Return the calibration as dictionaries and lists of floats, which JSON can hold."""
        numbers: dict[str, Any] = {"reach": self.reach._asdict()}
        for kind, correction in zip(KINDS, self.corrections, strict=True):
            if correction is not None:
                parts = correction.errors._asdict() | correction.band._asdict()
                numbers[kind] = {name: np.asarray(part).tolist() for name, part in parts.items()}
        return numbers

    @classmethod
    def from_numbers(cls, numbers: Any) -> "Calibration":
        """Invert `to_numbers`, and refuse anything that it cannot have written."""
        if not isinstance(numbers, dict) or not numbers.keys() <= {"reach", *KINDS}:
            raise _damaged("list of parts")
        saved = numbers.get("reach")
        reach = Reach(
            first=float(_read(saved, "first", ())),
            last=float(_read(saved, "last", ())),
            horizon=float(_read(saved, "horizon", (), least=0)),
            variance=float(_read(saved, "variance", (), least=0)),
        )
        corrections = (_correction(numbers[kind]) if kind in numbers else None for kind in KINDS)
        return cls(tuple(corrections), reach)


def _correction(saved: Any) -> Correction:
    largest = _LARGEST_COEFFICIENT
    errors = ErrorModel(
        centres=_read(saved, "centres", (N_FEATURES,)),
        spreads=_read(saved, "spreads", (N_FEATURES,), least=np.finfo(float).smallest_normal),
        coefficients=_read(saved, "coefficients", (4, N_TERMS), -largest, largest),
    )
    band = BandRule(
        exponents=_read(saved, "exponents", LEVELS.shape, 0, largest),
        longest=float(_read(saved, "longest", (), least=1)),
    )
    return Correction(errors, band)


def _read(
    saved: Any, name: str, shape: tuple[int, ...], least: float = -np.inf, most: float = np.inf
) -> Array:
    """Return one saved entry, if it is an array of finite numbers of the right shape and range."""
    try:
        values = np.array(saved[name])
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(repr(name)) from error
    if values.dtype.kind not in "if" or values.shape != shape:
        raise _damaged(repr(name))
    if not np.all(np.isfinite(values) & (least <= values) & (values <= most)):
        raise _damaged(repr(name))
    return values.astype(float)


def _damaged(what: str) -> DataError:
    return DataError(f"The saved calibration is damaged, in its {what}. Save the fit again.")
