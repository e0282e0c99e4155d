"""Immutable objects that are equal when their settings are."""

from typing import Any


class Frozen:
    """Base of kernels and families, whose compiled graphs are cached by value."""

    def arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Return the positional and keyword arguments that rebuild this object."""
        raise NotImplementedError

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__:
            raise AttributeError(f"A {type(self).__name__} cannot be changed. Make a new one.")
        super().__setattr__(name, value)

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(type(self))  # cheap; the few objects of one type are told apart by equality

    def __repr__(self) -> str:
        positional, keywords = self.arguments()
        parts = [*map(repr, positional), *(f"{key}={value!r}" for key, value in keywords.items())]
        return f"{type(self).__name__}({', '.join(parts)})"
