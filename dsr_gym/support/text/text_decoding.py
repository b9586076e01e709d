"""From a file's bytes to its text."""

import codecs
import itertools
import re
import unicodedata
import warnings
from pathlib import Path

from dsr_gym.support.errors import InputWarning, ScenarioError
from dsr_gym.support.option_names import option
from dsr_gym.support.text.code_pages import foreign_word, guess_code_page

# UTF-32 first: its mark begins with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_SAMPLE = 2**16
_SAMPLE_LINES = 500


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's content; a file past `limit` bytes is refused unread."""
    try:
        if path.stat().st_size <= limit:
            with path.open("rb") as file:
                # A pipe reports no size.
                content = file.read() if path.is_file() else file.read(limit + 1)
            if len(content) <= limit:
                return content
    except OSError as error:
        raise ScenarioError(f"cannot be read: {error.strerror}") from None
    raise ScenarioError(f"the file is larger than the limit of {limit // 2**20} MiB")


def read_text(path: Path, limit: int, encoding: str | None = None) -> str:
    return decode(read_bytes(path, limit), encoding)


def decode(content: bytes, encoding: str | None = None) -> str:
    """Text with Unix line ends and composed accents. A guessed code page comes with an `InputWarning`."""
    encoding = encoding or _detect(content)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise ScenarioError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ScenarioError(
            f"line {line} is not {encoding} text; save it as UTF-8, or give {option('encoding')}"
        ) from None
    if "\0" in text:
        raise ScenarioError("not a text file: it holds zero bytes")
    text = unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a"))
    return re.sub("\r+\n|\r", "\n", text) if "\r" in text else text


def _detect(content: bytes) -> str:
    """The encoding of a file, from its byte order mark or else from its content."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:_SAMPLE]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        content.decode()
    except UnicodeDecodeError:
        lenient = content.decode(errors="replace")
        flawed = lenient.count("\ufffd")
        not_ascii = len(lenient) - len(lenient.encode("ascii", "ignore"))
        # Mostly valid UTF-8 is UTF-8 with a flaw, which decoding then reports by its line.
        if 2 * flawed > not_ascii:
            return _guess_code_page(content)
    return "utf-8"


def _guess_code_page(content: bytes) -> str:
    lines = (line for line in content.splitlines() if not line.isascii())
    sample = b"\n".join(itertools.islice(lines, _SAMPLE_LINES))
    encoding = guess_code_page(sample)
    warnings.warn(
        f"the file is not Unicode; read as {encoding}, it has {foreign_word(sample, encoding)!r}. "
        f"If that looks wrong, save it as UTF-8 or give {option('encoding')}",
        InputWarning,
        stacklevel=2,
    )
    return encoding
