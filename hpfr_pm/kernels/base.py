"""What every kernel shares: its columns, its parameters, and sums and products."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from hpfr_pm.errors import DataError, nearest
from hpfr_pm.frozen import Frozen
from hpfr_pm.parameter import fixed_value
from hpfr_pm.symbolic import Array, Tensor

#: One row of a table as a graph reads it, with a tensor for each column.
Point = Sequence[Tensor]


class Slot(NamedTuple):
    """One of a kernel's parameters. `fixed` is None where it is estimated."""

    name: str
    role: Literal["variance", "ratio", "length", "period", "unitless"]
    column: str | None
    fixed: float | None


class Decay(NamedTuple):
    """exp(−rate τ) times a polynomial in τ, for a lag τ ≥ 0. A rate of None is 0."""

    rate: Tensor | None
    polynomial: list[Tensor]  # the constant first


class Kernel(Frozen):
    """A covariance kernel: a variance times one PyTensor expression.

    Subclass it, name the parameters in the class attributes, and write `expression`.
    Kernels combine by ``+`` and ``*``.

    Parameters
    ----------
    *columns : str
        The columns that the process runs over. The default is the model's time.
    **fixed : float, or one float a column
        Values at which parameters are held, ``variance`` among them. The rest are estimated.

    Attributes
    ----------
    lengths : tuple of str
        Positive parameters with one value a column, in that column's units.
    periods : tuple of str
        The same, for a repeat length. Its likelihood has many peaks, so it gets more starts.
    unitless : tuple of str
        Positive parameters with one value and no units.
    labels : tuple of str
        Those of the columns that are compared only for equality, and so may be of any type.
    """

    lengths: ClassVar[tuple[str, ...]] = ()
    periods: ClassVar[tuple[str, ...]] = ()
    unitless: ClassVar[tuple[str, ...]] = ()
    labels: tuple[str, ...] = ()

    def __init__(self, *columns: str, **fixed: Any) -> None:
        if not all(isinstance(name, str) for name in columns) or len(set(columns)) < len(columns):
            raise DataError(
                f"{type(self).__name__} takes distinct column names, not {columns!r}. "
                'Write them one by one, as in SquaredExponential("month", "dose").'
            )
        self.columns = columns
        known = ("variance", *self.lengths, *self.periods, *self.unitless)
        for name in set(fixed) - set(known):
            raise DataError(f"{type(self).__name__} has no {name!r}. {nearest(name, known)}")
        self.fixed = {
            name: self._checked(name, fixed[name]) for name in known if fixed.get(name) is not None
        }

    def expression(self, *points: Any, **parameters: Any) -> Tensor:
        """Return the kernel at unit variance, as an elementwise PyTensor expression.

        Parameters
        ----------
        *points : list of tensors
            The two points `a` and `b`, each with one entry a column.
        **parameters : tensors
            The parameters by name. Each of `lengths` and `periods` is a list, one entry a column.
        """
        raise NotImplementedError(f"{type(self).__name__} must define expression(a, b, ...).")

    def state_space(self, *earlier: Any, **parameters: Any) -> Decay:
        """Return `expression` over one column as a `Decay`, given the earlier of the two values.

        It is optional. A kernel that has it is fitted in time linear in a subject's rows.
        """
        raise NotImplementedError

    @property
    def has_state_space(self) -> bool:
        """Whether `decays` serves. A subclass with another formula does not inherit the form."""
        formula = next(
            vars(c) for c in type(self).__mro__ if {"expression", "covariance"} & {*vars(c)}
        )
        return len(self.columns) == 1 and "state_space" in formula and "covariance" not in formula

    def check(self, values: Mapping[str, Array]) -> None:
        """Refuse column values on which the kernel is not defined."""

    def _checked(self, name: str, value: Any) -> float | dict[str, float]:
        if name not in (*self.lengths, *self.periods) or not np.iterable(value):
            return fixed_value(name, value)
        if not isinstance(value, Mapping) and len(value) == len(self.columns):  # type: ignore[arg-type]
            value = dict(zip(self.columns, value, strict=True))
        if not isinstance(value, Mapping) or not set(value) <= set(self.columns):
            raise DataError(f"{name}={value!r} needs one value for each of {self.columns!r}.")
        return {key: fixed_value(name, one) for key, one in value.items() if one is not None}

    def arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return self.columns, self.fixed

    def over(self, time: str) -> "Kernel":
        """Return this kernel, run over `time` wherever no columns were named."""
        bound = copy.copy(self)
        vars(bound)["columns"] = self.columns or (time,)
        return bound

    def leaves(self) -> list["Kernel"]:
        """List the kernels that this one adds and multiplies; or itself."""
        return [self]

    def slots(self) -> list[Slot]:
        """List the parameters, the fixed ones too, in the order that `covariance` reads them."""
        slots = [Slot("variance", "variance", None, self._fixed("variance", None))]
        for name in (*self.lengths, *self.periods):
            role: Literal["length", "period"] = "length" if name in self.lengths else "period"
            slots += [Slot(f"{name}[{c}]", role, c, self._fixed(name, c)) for c in self.columns]
        return slots + [Slot(n, "unitless", None, self._fixed(n, None)) for n in self.unitless]

    def _fixed(self, name: str, column: str | None) -> float | None:
        value = self.fixed.get(name)
        return value.get(str(column)) if isinstance(value, dict) else value

    def covariance(
        self, a: Mapping[str, Tensor], b: Mapping[str, Tensor], values: Iterator[Tensor]
    ) -> Tensor:
        """Build the covariance of two points, taking one of `values` for each slot."""
        variance, named = self._named(values)
        left, right = ([point[column] for column in self.columns] for point in (a, b))
        return variance * self.expression(left, right, **named)

    def decays(self, earlier: Tensor, values: Iterator[Tensor]) -> list[Decay]:
        """Build the same as a sum of decays, where `has_state_space`."""
        variance, named = self._named(values)
        rate, polynomial = self.state_space(earlier, **named)
        return [Decay(rate, [variance * coefficient for coefficient in polynomial])]

    def _named(self, values: Iterator[Tensor]) -> tuple[Tensor, dict[str, Any]]:
        variance = next(values)
        named: dict[str, Any] = {
            name: [next(values) for _ in self.columns] for name in (*self.lengths, *self.periods)
        }
        return variance, named | {name: next(values) for name in self.unitless}

    def __add__(self, other: "Kernel") -> "Kernel":
        return Sum(self, other) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: "Kernel") -> "Kernel":
        return Product(self, other) if isinstance(other, Kernel) else NotImplemented


class Combination(Kernel):
    """Kernels joined by one operator. Their parameters are numbered by position."""

    def __init__(self, *parts: Kernel) -> None:
        self.parts: tuple[Kernel, ...] = tuple(
            inner
            for part in parts
            for inner in (part.parts if isinstance(part, type(self)) else (part,))
        )
        self.columns = tuple(dict.fromkeys(name for part in self.parts for name in part.columns))
        self.labels = tuple(dict.fromkeys(name for part in self.parts for name in part.labels))
        numbers = {name for part in self.parts for name in part.columns if name not in part.labels}
        for name in numbers.intersection(self.labels):
            raise DataError(
                f"The kernel uses {name!r} both as a label, in Same, and as a number. "
                "Copy the column under another name, and give the copy to Same."
            )

    def arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return self.parts, {}

    def over(self, time: str) -> Kernel:
        return type(self)(*(part.over(time) for part in self.parts))

    def check(self, values: Mapping[str, Array]) -> None:
        for part in self.parts:
            part.check(values)

    def leaves(self) -> list[Kernel]:
        return [leaf for part in self.parts for leaf in part.leaves()]

    def _numbered(self) -> list[list[Slot]]:
        return [
            [slot._replace(name=f"{index}.{slot.name}") for slot in part.slots()]
            for index, part in enumerate(self.parts)
        ]


class Sum(Combination):
    """Independent processes, added."""

    def slots(self) -> list[Slot]:
        return [slot for slots in self._numbered() for slot in slots]

    def covariance(
        self, a: Mapping[str, Tensor], b: Mapping[str, Tensor], values: Iterator[Tensor]
    ) -> Tensor:
        first, *rest = (part.covariance(a, b, values) for part in self.parts)
        return sum(rest, first)

    @property
    def has_state_space(self) -> bool:
        return len(self.columns) == 1 and all(part.has_state_space for part in self.parts)

    def decays(self, earlier: Tensor, values: Iterator[Tensor]) -> list[Decay]:
        return [decay for part in self.parts for decay in part.decays(earlier, values)]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class Product(Combination):
    """Kernels multiplied. Only the product of their variances matters, so one factor holds it."""

    def slots(self) -> list[Slot]:
        parts = self._numbered()
        variances = [[slot for slot in slots if slot.role == "variance"] for slots in parts]
        pinned = [any(slot.fixed is not None for slot in slots) for slots in variances]
        holder = max(range(len(parts)), key=lambda i: (pinned[i], len(variances[i]), -i))
        result = []
        for index, slots in enumerate(parts):
            for slot in slots:
                if index != holder and slot.role == "variance":
                    unit = not pinned[index] and slot is variances[index][0]
                    slot = slot._replace(role="ratio", fixed=1.0 if unit else slot.fixed)
                result.append(slot)
        return result

    def covariance(
        self, a: Mapping[str, Tensor], b: Mapping[str, Tensor], values: Iterator[Tensor]
    ) -> Tensor:
        product = self.parts[0].covariance(a, b, values)
        for part in self.parts[1:]:
            product = product * part.covariance(a, b, values)
        return product

    def __repr__(self) -> str:
        return " * ".join(f"({p!r})" if isinstance(p, Sum) else repr(p) for p in self.parts)
