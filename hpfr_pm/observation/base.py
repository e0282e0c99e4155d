"""What the package may ask of a kind of reading, with the answers for exact readings."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd

from hpfr_pm.errors import DataError
from hpfr_pm.families import Family
from hpfr_pm.observation.censored.integral import CensoredIntegral
from hpfr_pm.observation.stack import Method, Stack, TailParameters
from hpfr_pm.parameter import Parameter
from hpfr_pm.symbolic import Array

#: The most rows of a subject whose likelihood is a sum over components. Its matrices are dense,
#: and each step of a fit takes seconds at this size.
MOST_ROWS = 2000
#: The array entries that one row can take in an evaluation: integration points times nodes under
#: censoring, or branches times their entries with outlying readings.
_WORK_A_ROW = 20_000


class ReadRows(Protocol):
    """What an observation model reads of a table's rows, which are sorted by subject."""

    @property
    def subjects(self) -> pd.Index:
        """The subjects' labels."""

    @property
    def code(self) -> Array:
        """Each row's place in `subjects`."""

    @property
    def counts(self) -> Array:
        """The number of rows of each subject."""

    @property
    def starts(self) -> Array:
        """The first row of each subject."""

    @property
    def y(self) -> Array:
        """The response, or its limit."""

    @property
    def side(self) -> Array:
        """−1 where the value lies below `y`, 1 where it lies above, and 0 where it is `y`."""


class FittedRows(Protocol):
    """A fit's rows at its estimate, from which an observation model makes its columns."""

    @property
    def rows(self) -> ReadRows:
        """The rows."""

    @property
    def shift(self) -> Array:
        """Each row's response less its expected value as an exact reading."""

    def by_row(self, measure: Callable[[Stack, TailParameters], Array]) -> Array:
        """Apply a function to each stack of subjects, and return its value for each row."""


@dataclass(frozen=True)
class Observation:
    """A kind of reading. Each method's default is the answer for exact readings.

    A reading y is the value that the model describes, plus a *shift* u. An exact reading has no
    shift. An outlying one's is its excess noise, and a censored one's is its limit less its value.
    Given the shifts a subject is *ordinary*: y − u follows the paper's model.

    An argument called `values` holds the working values of the parameters in `free`.
    """

    #: A short name of the kind: "exact", "outlying" or "censored".
    name: ClassVar[str]
    #: Whether a subject's likelihood is the paper's. Otherwise `method` sums over its shifts.
    closed_form: ClassVar[bool] = True
    #: By how many times two evaluations of the likelihood may differ more than a closed form's.
    rounding: ClassVar[float] = 1.0
    #: Whether one wild reading is discounted by itself, so that a history can be screened for them.
    discounts_readings: ClassVar[bool] = False
    #: The least noise variance at which a search starts, as a share of a row's whole variance.
    least_starting_noise: ClassVar[float] = 0.0
    #: Whether the optimiser moves the noise variance on a log scale, however small it is.
    noise_in_logs: ClassVar[bool] = False

    # Parameters

    @property
    def free(self) -> tuple[Parameter, ...]:
        """The parameters that are estimated, named as in `fit.params`."""
        return ()

    @property
    def fixed(self) -> dict[str, float]:
        """The values that the user fixed, by the names that they would have."""
        return {}

    @property
    def prior_limits(self) -> dict[str, tuple[float, float]]:
        """The range that a prior may cover, where that is wider than the parameter's limits."""
        return {}

    @property
    def identifies_noise(self) -> bool:
        """Whether the readings tell the noise from other variances, even where Σ does not."""
        return False

    @property
    def noise_multiplier(self) -> int | None:
        """The place in `free` of a parameter whose product with the noise is well determined."""
        return None

    def tails(self, family: Family, shape: Sequence[Any], values: Array) -> TailParameters:
        """Gather what sets the tails: the family, and the law of a new reading's noise."""
        return TailParameters(family, shape)

    def least_units(self, n_rows: int) -> Array:
        """Return the size of each free parameter below which it moves on a linear scale."""
        return np.zeros(len(self.free))

    @property
    def argument(self) -> str:
        """The option that sets the law of the noise, as a user would write it."""
        return "noise=None"

    def contains(self, smaller: "Observation") -> bool:
        """Tell whether another kind of reading, of the same rows, is a special case of this."""
        return not smaller.discounts_readings

    # The likelihood

    @property
    def method(self) -> Method:
        """The way to sum over a subject's shifts. With no censored row, the integral is exact."""
        return CensoredIntegral()

    def work(self, counts: Array) -> float:
        """Bound the array entries that one sum goes through, for subjects with so many rows."""
        return 0.0

    # Starting values

    def first_shift(self, rows: ReadRows, residual: Array) -> Array:
        """Guess each row's shift from the least-squares residuals alone."""
        return np.zeros(len(residual))

    def first_values(self, shift: Array, noise: float) -> Array:
        """Guess the free parameters from `first_shift`, and the noise variance fitted less it."""
        return np.empty(0)

    def values_at_noise(self, values: Array, before: float, after: float) -> Array:
        """Carry the free parameters from one noise variance to another."""
        return values

    def other_values(self) -> list[Array]:
        """List other starts for the free parameters, near which other maxima tend to lie."""
        return []

    def exact_values(self) -> Array | None:
        """Return the free parameters' start that is nearest to exact readings, if it is of use."""
        return None

    # Refusals, and checks of the rows

    def refuse(self, what: str, cure: str) -> None:
        """Refuse something that needs the closed form. The sentence `cure` says what to do."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that are read along with the response."""
        return ()

    def sides(self, frame: pd.DataFrame) -> Array:
        """Return on which side of its response each row's value lies: −1, 0 or 1."""
        return np.zeros(len(frame), int)

    def check_missing(self, flags: pd.Series, response: str, argument: str) -> None:
        """Refuse rows that lack a response, if they may not be dropped. `flags` is a column's."""

    def check_size(self, rows: ReadRows) -> None:
        """Refuse a subject that is too large, before anything is allocated."""

    def check_mean(self, rows: ReadRows, uninformed: Callable[[Array], list[str]]) -> None:
        """Refuse a mean with no maximum. `uninformed` names the terms that some rows leave open."""

    def audit(self, rows: ReadRows) -> None:
        """Warn of what looks like a mistake in the table."""

    # Tables, and simulation

    def facts(self, rows: ReadRows) -> dict[str, str]:
        """Return the lines that head a summary, by their labels."""
        return {}

    def reading_columns(self, fitted: FittedRows) -> dict[str, Array]:
        """Return the columns that this kind adds to `fit.readings`."""
        return {}

    def doubtful(self, readings: pd.DataFrame, alpha: float) -> tuple[Array, str]:
        """Mark the rows of `fit.readings` that deserve a second look, and say by what rule."""
        return (readings["p_value"] < alpha).to_numpy(), f"p < {alpha:g}"

    def notes(self, fitted: FittedRows, labels: pd.Index) -> list[str]:
        """Return the notes that end a summary. `labels` name the rows."""
        return []

    def contaminate(
        self, noise: Array, tails: TailParameters, rng: np.random.Generator
    ) -> tuple[Array, Mapping[str, Array]]:
        """Turn simulated ordinary noise into this kind's, and mark the rows that changed."""
        return noise, {}


@dataclass(frozen=True)
class Exact(Observation):
    """Readings that are the values themselves, as in the paper."""

    name = "exact"


@dataclass(frozen=True)
class Shifted(Observation):
    """What outlying and censored readings share: the likelihood is a sum over the shifts."""

    closed_form = False
    #: Rounding can tip the choice of the terms that the sum takes.
    rounding = 100.0

    def work(self, counts: Array) -> float:
        n = counts.astype(float)
        return float(np.sum(_WORK_A_ROW * n + n**3))

    def check_size(self, rows: ReadRows) -> None:
        refuse_over(rows.subjects, rows.counts, MOST_ROWS, "rows")


def refuse_over(subjects: pd.Index, counts: Array, most: int, what: str) -> None:
    """Refuse the subject with the highest count, if that is over a limit."""
    if counts.max(initial=0) > most:
        raise DataError(
            f"Subject {subjects.tolist()[counts.argmax()]!r} has {counts.max():,.0f} {what}; with "
            f"noise= or censored= the limit is {most:,} a subject. Thin its rows by a rule that "
            "does not look at their values."
        )
