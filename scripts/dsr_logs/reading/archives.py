"""Unpacking a file that was compressed for the journey."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO

from dsr_gym.support import limits
from dsr_gym.support.errors import ScenarioError

ZIP = b"PK\x03\x04"
_GZIP = b"\x1f\x8b"
_BZIP2 = re.compile(rb"BZh[1-9]1AY&SY")
_XZ = b"\xfd7zXZ"
_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_OTHER_ARCHIVES = re.compile(rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar(\0|  \0)", re.DOTALL)


def plain_stem(path: Path) -> str:
    """A file's name without its suffixes: `log` for log.csv, and for log.csv.gz."""
    return (path.with_suffix("") if path.suffix.lower() in _SUFFIXES else path).stem


def unpacked(content: bytes) -> bytes:
    """The content of a gzip, bzip2 or xz file, or of a zip with one file. Anything else is returned as it is."""
    try:
        if (stream := _open(content)) is not None:
            with stream:
                content = stream.read(limits.MAX_LOG_BYTES + 1)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ScenarioError(f"cannot be unpacked ({error})") from None
    if len(content) > limits.MAX_LOG_BYTES:
        raise ScenarioError(f"unpacked, the file exceeds the limit of {limits.MAX_LOG_BYTES // 2**20} MiB")
    if _OTHER_ARCHIVES.match(content):
        raise ScenarioError("this is a tar, 7z, rar or zstd archive; unpack it first")
    return content


def _open(content: bytes) -> IO[bytes] | gzip.GzipFile | None:
    """A stream of the unpacked content; None if it is not packed, or is a workbook."""
    file = io.BytesIO(content)
    if content.startswith(_GZIP):
        return gzip.open(file)
    if _BZIP2.match(content):
        return bz2.open(file)
    if content.startswith(_XZ):
        return lzma.open(file)
    if not content.startswith(ZIP) or not zipfile.is_zipfile(file):
        return None
    archive = zipfile.ZipFile(file)
    # Workbooks are zips too. macOS adds hidden files of its own to an archive.
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        return None
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\._|\.DS_Store$)", name)]
    if len(names) != 1:
        raise ScenarioError(f"the zip holds {len(names):,} files; unpack it, and give the one with the table")
    return archive.open(names[0])
