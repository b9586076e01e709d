"""Numbers and yes-or-no answers, however they are spelt."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from dsr_gym.support.arrays import Bools, Floats
from dsr_gym.support.errors import ScenarioError
from dsr_gym.support.option_names import option
from dsr_logs.reading.sheet import Sheet
from dsr_logs.wording import listed

_UNKNOWN = {"", "-", "–", "—", "na", "n/a", "#n/a", "nat", "null", "none", "\\n"}
_LONGEST_UNKNOWN = max(map(len, _UNKNOWN))
_YES = {"1", "1.0", "1,0", "yes", "y", "true", "t", "ja", "wahr", "oui", "vrai", "si", "sí", "verdadero"}
_NO = {"0", "0.0", "0,0", "no", "n", "false", "f", "nein", "falsch", "non", "faux", "falso"}
_SIGN = r"(?:[$£¥\u20a0-\u20c0฿元円]|(?:kr|Rs|Fr)\.?|zł|Kč|Ft)"
_CURRENCY = re.compile(rf"^(?:[A-Z]{{0,2}}{_SIGN}|[A-Z]{{3}}(?=[ \d]))|(?:{_SIGN}|\b[A-Z]{{3}})$")
_GROUPS = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}%?")
_SHAPES = {
    point: re.compile(
        rf"[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}})(?:[{point}]\d*)?(?:[eE][+-]?\d+)?%?"
    )
    for point, group in (".,", ",.")
}
# The distinct cells that are searched for a decimal mark.
_SAMPLE_CELLS = 20_000
_SHOWN_CHARACTERS = 40
_MOST_STRAY_SHARE = 0.02


def read_names(sheet: Sheet, field: str) -> pd.Series:
    """A column of names. Those that look the same are the same, however their accents and spaces are encoded."""
    codes, names = pd.factorize(sheet.cells[field])
    return pd.Series([unicodedata.normalize("NFC", name).replace("\xa0", " ") for name in names.tolist()]).take(codes)


def is_unknown(column: pd.Series | pd.Index) -> Bools:
    """Whether each cell is empty, or says that it has no value, as `n/a` does."""
    return np.array(
        [len(text) <= _LONGEST_UNKNOWN and text.lower() in _UNKNOWN for text in column.tolist()], dtype=bool
    )


def word_key(text: str) -> str:
    """A word without its case, or the ways in which spaces and accents are encoded."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def read_joined(sheet: Sheet, field: str, values: Sequence[str]) -> Bools:
    """Whether each cell holds one of `values`; without any, whether it says yes."""
    codes, texts = pd.factorize(sheet.cells[field])
    words = pd.Index([word_key(text) for text in texts.tolist()])
    present = listed([texts[code][:_SHOWN_CHARACTERS] for code in np.argsort(-np.bincount(codes), kind="stable")])
    if not values:
        advice = f"the column holds {present}; name those that mean joined with {option('joined_value')}"
        unread = ~words.isin(_YES | _NO)[codes]
        # A few strays are bad rows. More are a vocabulary, and leaving them out would bias the joining rates.
        stop = sheet.reject_rows if unread.sum() <= max(_MOST_STRAY_SHARE * len(unread), 1) else sheet.refuse_file
        stop(field, unread, f"is not 1 or 0, yes or no, true or false; {advice}")
        return words.isin(_YES)[codes]
    for value in values:
        if word_key(value) not in words:
            raise ScenarioError(
                f"{option('joined_value')} {value!r} is not in column {sheet.headers[field]!r}: it has {present}"
            )
    return words.isin(list(map(word_key, values)))[codes]


def _bare(text: str) -> str:
    """A number's text without its currency, and without spaces or apostrophes between its thousands."""
    if text.replace(".", "", 1).isdigit():
        return text
    text, signs = _CURRENCY.subn("", unicodedata.normalize("NFKC", text))
    text = text.strip()
    # The accounting format of spreadsheets shows 0 as a dash beside the currency.
    if signs and text in ("-", "–", "—", "−"):
        return "0"
    return _GROUPS.sub("", text).replace("−", "-").replace(" %", "%")


def decimal_mark(sheet: Sheet, fields: Iterable[str], given: str | None) -> str:
    """The mark that the numbers in these columns use; an error if it would change a value and is unclear."""
    if given is not None:
        if given not in _SHAPES:
            raise ScenarioError(f"{option('decimal')} must be '.' or ',', not {given!r}")
        return given
    votes = {".": 0, ",": 0}
    doubt = None
    for field in fields:
        for text in sheet.cells[field][~sheet.typed(field)].unique()[:_SAMPLE_CELLS]:
            bare = _bare(text)
            fitting = [mark for mark, shape in _SHAPES.items() if shape.fullmatch(bare)]
            if len(fitting) == 1:
                votes[fitting[0]] += 1
            # Only files with semicolons are likely to group thousands by points.
            elif _EITHER.fullmatch(bare) and ("," in bare or sheet.delimiter == ";"):
                doubt = doubt or (field, text)
    if doubt and not any(votes.values()):
        field, text = doubt
        sheet.refuse_file(
            field,
            (sheet.cells[field] == text) & ~sheet.typed(field),
            f"may have decimals or thousands; give {option('decimal', '.')} or {option('decimal', ',')}",
        )
    return "," if votes[","] > votes["."] else "."


def to_number(text: str, decimal: str) -> float:
    """The number that the text spells with this decimal mark, or NaN."""
    bare = _bare(text)
    if not _SHAPES[decimal].fullmatch(bare):
        return np.nan
    plain = bare.replace("," if decimal == "." else ".", "").replace(",", ".")
    try:
        return float(plain[:-1] + "e-2") if plain.endswith("%") else float(plain)
    except ValueError:
        return np.nan


def read_numbers(sheet: Sheet, field: str, decimal: str, whole: bool = False) -> Floats:
    """A column of finite numbers of at least 0; NaN where the cell says that the value is unknown."""
    codes, texts = pd.factorize(sheet.cells[field])
    numbers = np.array([to_number(text, decimal) for text in texts.tolist()])[codes]
    if field in sheet.typed_numbers:
        numbers = np.where(sheet.typed(field), sheet.typed_numbers[field], numbers)
    unknown = is_unknown(pd.Series(texts))[codes]
    has_commas = any("," in text for text in texts[:_SAMPLE_CELLS].tolist())
    mark = f" with {decimal!r} as its decimal mark" if has_commas else ""
    sheet.reject_rows(field, ~np.isfinite(numbers) & ~unknown, f"is not a finite number{mark}")
    sheet.reject_rows(field, numbers < 0, "is negative")
    if whole:
        sheet.reject_rows(field, numbers % 1 > 0, "is not a whole number")
    return numbers
