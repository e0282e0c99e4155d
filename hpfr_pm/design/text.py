"""What to say of text that stands where numbers or dates should."""

import re
import unicodedata
from typing import Any, NoReturn

from hpfr_pm.design.table import spelling
from hpfr_pm.errors import DataError, listed

_DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?"  # 2024-03-01, or 1/3/24 12:00
    r"|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}"  # 01MAR2024
    r"|[A-Za-z]{3,9} \d{1,2},? \d{4}"  # March 1, 2024
    r"|\d{4}-\d{2}"  # 2024-03
)
#: A number, with any country's marks for decimals and thousands.
_NUMBER = re.compile(r"[-+−]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?")
#: A number with a word, as in "Week 4" or "4 mg". A limit, as in "<50", is none.
_LABELLED = re.compile(r"\s*([^\W\d][^\d<>≤≥]*\d+(\.\d+)?\D*|-?\d+(\.\d+)?\s*[^\W\d]\D*)")
#: The ways in which people mark a missing value.
_NO_VALUE = {".", "-", "?", "na", "n/a", "nan", "null", "#n/a", "missing"}
#: Up to this many whole numbers or dates in a column of text may be the codes of a factor.
_MOST_CODES = 8
#: Decimals are less often codes, so fewer of them already suggest a measurement.
_MOST_DECIMAL_CODES = 4


def refuse_measurements(name: str, levels: list[Any]) -> None:
    """Refuse text that holds measurements or dates, which would become a huge factor."""
    texts = [unicodedata.normalize("NFKC", str(level)).strip() for level in levels]
    numbers = [text for text in texts if _NUMBER.fullmatch(text)]
    dates = [text for text in texts if _DATE.fullmatch(text)]
    others = [text for text in texts if not _is_number(text)]

    has_decimals = any(not text.lstrip("+-").isdigit() for text in numbers)
    too_many = len(numbers) > (_MOST_DECIMAL_CODES if has_decimals else _MOST_CODES)
    marks_missing = len(numbers) > 1 and any(text.casefold() in _NO_VALUE for text in others)
    mostly_numbers = 2 * len(numbers) >= len(texts)
    is_measurement = mostly_numbers and (too_many or marks_missing)
    if len(dates) <= _MOST_CODES and not is_measurement:
        return

    ending = f" If it is a factor, write C({name}) in the formula."
    unread = others or [level for level in levels if not str(level).strip().isascii()]
    if unread:
        refuse_text(name, unread, ending)
    raise DataError(
        f"{name!r} holds numbers as text, such as {texts[0]!r}. Convert it with pd.to_numeric, "
        f"or read the file with read_csv(dtype={{{name!r}: float}}).{ending}"
    )


def refuse_text(name: str, unread: list[Any], ending: str = "") -> NoReturn:
    """Refuse the entries of a numeric column that are not numbers."""
    raise DataError(
        f"{name!r} must hold numbers, but has the text {listed(unread, 3)}. "
        f"{_cure(name, unread)}{ending}"
    )


def _cure(name: str, unread: list[Any]) -> str:
    """Say how to make numbers of such entries, by what the first one looks like."""
    text = str(unread[0]).strip()
    if _DATE.fullmatch(text):
        return "Convert the column with pd.to_datetime, giving its format."
    plain = unicodedata.normalize("NFKC", text)
    if plain != text and _is_number(plain):
        return f'Make numbers of them with pd.to_numeric(data[{name!r}].str.normalize("NFKC")).'
    if re.match(r"[<>≤≥]", text):
        return (
            f"For a value beyond a limit, make a flag and keep the limit: text = data[{name!r}]"
            '.astype(str); data["flag"] = np.select([text.str.contains("<|≤"), '
            f'text.str.contains(">|≥")], ["left", "right"], "none"); data[{name!r}] = '
            'text.str.strip("<>≤≥= ").astype(float). Then pass censored="flag". Only the response '
            f"can be censored; to drop such rows, use read_csv(na_values=[{text!r}])."
        )
    if re.fullmatch(r"[-+]?\d*,\d+", text):
        return (
            'Read the file with read_csv(decimal=","), or with thousands="," if the comma groups '
            "digits."
        )
    if _NUMBER.fullmatch(text):
        return "Read the file with read_csv's thousands= and decimal= set to its marks."
    labelled = [entry for entry in unread if _LABELLED.fullmatch(str(entry))]
    if len(unread) > 1 and 2 * len(labelled) >= len(unread):
        return (
            f'Make numbers of them with data[{name!r}].str.normalize("NFKC").str.extract('
            r'r"(-?\d+\.?\d*)")[0].astype(float), once every label has a number.'
        )
    return f"If that marks a missing value, read the file with read_csv(na_values=[{text!r}])."


def _is_number(text: str) -> bool:
    return not isinstance(spelling(text), str)
