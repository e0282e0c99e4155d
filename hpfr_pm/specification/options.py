"""The model's options, each declared once."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, MISSING, dataclass, field, fields, replace
from functools import partial
from math import inf, isnan
from numbers import Real
from types import NoneType
from typing import Any, get_args

from hpfr_pm.errors import DataError, check_choice
from hpfr_pm.families import FAMILIES, Family, StudentT
from hpfr_pm.kernels import KERNELS, Kernel, SquaredExponential
from hpfr_pm.observation import Censored, Exact, Observation, Outlying
from hpfr_pm.specification.noise import OutlyingReadings
from hpfr_pm.specification.nystrom import Nystrom
from hpfr_pm.specification.spline import BSpline

#: Takes an option's name and the user's value, and returns the value to keep, or refuses it.
Check = Callable[[str, Any], Any]
#: Other packages' names for our families.
_ALIASES = {"gaussian": "normal", "student": "t", "student-t": "t", "studentt": "t"}
#: Parts of the names of families for counts and classes, which users of GLMMs may try.
_DISCRETE = ("binom", "bernoulli", "poisson", "logit", "logistic", "probit", "ordinal", "multinom")


def _option(check: Check, default: Any = MISSING, *, shown: bool = True) -> Any:
    """Declare an option with its check. `shown` says whether a model's repr includes it."""
    return field(default=default, repr=shown, metadata={"check": check})


def _formula(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise DataError(f'{name}={value!r} must be a formula, such as "1 + Time", or None.')
    return value


def _column(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise DataError(f"{name}= takes the name of a column of `data`, as text.")
    return value


def _columns(name: str, value: Any) -> str | tuple[str, ...]:
    """Return one column's name, or a tuple of the distinct names in a list of several."""
    several = isinstance(value, list | tuple) and len(value)
    names = tuple(dict.fromkeys(_column(name, one) for one in (value if several else [value])))
    return names if len(names) > 1 else names[0]


def _bounds(name: str, value: Any) -> tuple[float | None, float | None] | None:
    """Return a lower and an upper bound, with None for an open end; or None for no bound at all."""
    example = f"such as {name}=(0, 30), or (0, None) for a lower bound alone"
    ends = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise DataError(f"{name}={value!r} must be a pair, {example}.")
    for end in ends:
        number = isinstance(end, Real) and not isinstance(end, bool) and not isnan(end)
        if not number and end is not None:
            raise DataError(f"{name}={value!r} must hold numbers or None, {example}.")
    lower = -inf if ends[0] is None else float(ends[0])
    upper = inf if ends[1] is None else float(ends[1])
    if lower >= upper:
        raise DataError(
            f"{name}={value!r} leaves the response no room. Give the lower bound first, and an "
            f"upper one above it, {example}."
        )
    if lower == -inf and upper == inf:
        return None
    return None if lower == -inf else lower, None if upper == inf else upper


def _choice(choices: tuple[str, ...], name: str, value: Any) -> str:
    check_choice(name, value, choices)
    return value


def _instance(kind: type, example: str, name: str, value: Any) -> Any:
    if not isinstance(value, kind):
        raise DataError(f"{name}= takes hp.{kind.__name__}({example}), not {value!r}.")
    return value


def _part(base: type, named: Mapping[str, type], name: str, value: Any) -> Any:
    """Return a family or a kernel from an object, its class or its name."""
    if isinstance(value, type) and issubclass(value, base):
        return value()
    if isinstance(value, base):
        return value
    text = str(value).casefold()
    if base is Family and any(word in text for word in _DISCRETE):
        raise DataError(
            f"family={value!r} is for counts or classes, but here the response must be continuous: "
            "a family sets only how heavy its tails are. Use a generalised linear mixed model."
        )
    if text in _ALIASES:
        raise DataError(f"Unknown {name}={value!r}. Did you mean {_ALIASES[text]!r}?")
    check_choice(name, value, named)
    return named[value]()


@dataclass(frozen=True)
class Specification:
    """The arguments of `HPFR`, which documents them, less the data.

    That class's signature, `replace` and `repr`, and the saved file all follow these fields.
    """

    formula: str = field(repr=False)
    _: KW_ONLY
    subject: str | tuple[str, ...] = _option(_columns)
    time: str = _option(_column)
    varying: str | None = _option(_formula, None)
    basis: BSpline | None = _option(partial(_instance, BSpline, "knots=8"), None)
    random: str | None = _option(_formula, "1")
    random_cov: str = _option(partial(_choice, ("diagonal", "full")), "diagonal")
    kernel: Kernel | None = _option(partial(_part, Kernel, KERNELS), SquaredExponential())
    family: Family = _option(partial(_part, Family, FAMILIES), StudentT())
    missing: str = _option(partial(_choice, ("drop", "raise")), "drop", shown=False)
    approximation: Nystrom | None = _option(partial(_instance, Nystrom, "rank=50"), None)
    scale: str | None = _option(_formula, None)
    noise_scale: str | None = _option(_formula, None)
    weights: str | None = _option(_column, None)
    cluster: str | None = _option(_column, None)
    noise: OutlyingReadings | None = _option(partial(_instance, OutlyingReadings, ""), None)
    censored: str | None = _option(_column, None)
    response_bounds: tuple[float | None, float | None] | None = _option(_bounds, None)

    def __post_init__(self) -> None:
        for option in fields(self)[1:]:
            value = getattr(self, option.name)
            if value is not None or NoneType not in get_args(option.type):
                object.__setattr__(self, option.name, option.metadata["check"](option.name, value))
        object.__setattr__(self, "_kernel_as_given", self.kernel)
        if self.kernel is not None:
            object.__setattr__(self, "kernel", self.kernel.over(self.time))
        if self.time in self.subject_columns:
            raise DataError(
                f"subject= and time= are both {self.time!r}. Name two different columns."
            )
        if self.kernel is not None and self.approximation is not None:
            self.observation.refuse(
                "approximation=hp.Nystrom()", "Drop approximation=, or thin the rows."
            )
        if self.cluster is not None:
            self.observation.refuse("cluster=, which is for robust errors,", "Drop cluster=.")
        if self.noise is not None and self.censored is not None:
            raise DataError("noise= and censored= do not work together. Leave one out.")

    @property
    def kernel_as_given(self) -> Kernel | None:
        """The kernel before the time was put in wherever it named no column."""
        return vars(self)["_kernel_as_given"]

    def changed(self, changes: Mapping[str, Any]) -> "Specification":
        """Return it with other options. A kernel that named no column follows a new time."""
        return replace(self, **{"kernel": self.kernel_as_given, **changes})

    @property
    def observation(self) -> Observation:
        """The kind of reading, which answers for all that differs between the kinds."""
        if self.noise is not None:
            return Outlying(self.noise.share, self.noise.inflation)
        if self.censored is not None:
            return Censored(self.censored)
        return Exact()

    def with_exact_readings(self) -> "Specification":
        """Return the same model for readings that are neither outlying nor censored."""
        return replace(self, noise=None, censored=None)

    def with_outlying_readings(self) -> "Specification | None":
        """Return the same model with outlying readings, or None if another option refuses them."""
        try:
            return replace(self, noise=self.noise or OutlyingReadings())
        except DataError:
            return None

    @property
    def is_mixture(self) -> bool:
        """The former name of `not observation.closed_form`."""
        return not self.observation.closed_form

    def refuse_mixture(self, what: str, cure: str) -> None:
        """Refuse as `observation.refuse` does, which is its new name."""
        self.observation.refuse(what, cure)

    @property
    def subject_columns(self) -> tuple[str, ...]:
        """The columns that together name a subject."""
        return (self.subject,) if isinstance(self.subject, str) else self.subject

    @property
    def formulas(self) -> dict[str, str]:
        """The one-sided formulas that were given, by option."""
        named = (option.name for option in fields(self) if option.metadata.get("check") is _formula)
        return {name: getattr(self, name) for name in named if getattr(self, name) is not None}

    def options(self) -> dict[str, Any]:
        """Return every option by name, the formula too."""
        return {option.name: getattr(self, option.name) for option in fields(self)}

    def keywords(self) -> str:
        """Write the options as in a call, less those that are unused by default and here."""
        used = (
            option.name
            for option in fields(self)
            if option.repr and (option.default is not None or getattr(self, option.name))
        )
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in used)
