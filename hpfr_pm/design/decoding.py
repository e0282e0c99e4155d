"""Undoing what a file format did to the values that someone typed.

Single precision holds 0.7 as 0.699999988. pandas reads a SAS transport file's 0 as 5.4e-79, and its
text as bytes. Left so, none of these would equal the value that a user writes in a formula or
asks for.
"""

from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.symbolic import Array

#: What pandas makes of a zero in a SAS transport file: the least number of IBM's floating point.
_SAS_ZERO = 16.0**-65
#: The floating-point types that are narrower than the float64 in which all work is done.
NARROW_FLOATS = ("float16", "float32")


def narrow_type(values: pd.Series) -> str | None:
    """Return which of `NARROW_FLOATS` a column holds, in any of pandas' containers, or None."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    if isinstance(dtype, pd.SparseDtype):
        dtype = dtype.subtype
    name = getattr(dtype, "numpy_dtype", dtype).name
    return name if name in NARROW_FLOATS else None


def decode_numbers(numbers: Array, narrow: str | None) -> Array:
    """Return floats with SAS's zero as 0, and each value of the `narrow` type as it prints."""
    numbers = np.where(numbers == _SAS_ZERO, 0.0, numbers)
    if narrow is None:
        return numbers
    with np.errstate(all="ignore"):
        narrowed = numbers.astype(narrow)
        # A whole number is exact as it is, though a large one may print with fewer digits.
        rounded = (narrowed == numbers) & (numbers % 1 != 0)
    distinct, places = np.unique(narrowed[rounded], return_inverse=True)
    numbers[rounded] = distinct.astype(str).astype(float)[places]
    return numbers


def decode(value: Any, narrow: str | None) -> Any:
    """Do the same to one label or constant, or to a list of them, and turn bytes into text."""
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.decode("latin-1")  # SAS's usual encoding, in which any bytes are valid
    if isinstance(value, float | np.floating):
        return decode_numbers(np.array([value], dtype=float), narrow).item()
    if isinstance(value, np.ndarray) and value.dtype.kind in "fSO":
        return np.array(decode(value.tolist(), narrow))
    if type(value) in (list, tuple):
        return type(value)(decode(item, narrow) for item in value)
    return value
