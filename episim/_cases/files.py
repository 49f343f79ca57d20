"""From a path to a sheet: limits on size, compressed files, and text or workbook."""

import gzip
import io
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from episim._cases.cells import Sheet
from episim._cases.delimited import text_sheet
from episim._cases.workbooks import choose_by_name, workbook_sheet
from episim._errors import EpisimError
from episim._text import decode

MAX_BYTES = 300_000_000

_GZIP_SIGNATURE = b"\x1f\x8b"
_ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}
_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xls", ".ods")
_NOT_DATA = re.compile(r"^(\.|read_?me|licen[cs]e)|metadata", re.IGNORECASE)
_DAMAGE = (OSError, EOFError, ValueError, zipfile.BadZipFile, zlib.error, NotImplementedError)


class _Content(NamedTuple):
    """An unpacked file. `prefix` goes before the name of a worksheet to choose it."""

    raw: bytes
    source: str
    sheet: str | int | None
    prefix: str = ""


def read_sheet(path: Path, encoding: str | None, sheet: str | int | None) -> Sheet:
    """Read a file as its content suggests, whatever its extension."""
    try:
        with path.expanduser().open("rb") as file:
            raw = _read_within_limit(file, str(path))
    except OSError as error:
        raise EpisimError(f"Cannot read {path}: {error.strerror}.") from error
    try:
        raw, source, sheet, prefix = _unpack(raw, str(path), sheet)
    except EpisimError:
        raise
    except _DAMAGE as error:
        raise EpisimError(
            f"{path} is not a readable .xlsx, .ods, .zip or .gz file. It may have been cut "
            "short: download or save it again."
        ) from error
    if raw.startswith((*_ZIP_SIGNATURES, _XLS_SIGNATURE)):
        return workbook_sheet(raw, source, sheet, prefix)
    if sheet is not None:
        raise EpisimError(f"{source} is a text file, which has no sheets. Leave out sheet=.")
    return text_sheet(decode(raw, source, encoding), source)


def _unpack(raw: bytes, source: str, sheet: str | int | None) -> _Content:
    if raw.startswith(_GZIP_SIGNATURE):
        with gzip.GzipFile(fileobj=io.BytesIO(raw)) as file:
            content = _Content(_read_within_limit(file, source), source, sheet)
    elif _is_archive(raw, source):
        content = _unzip(raw, source, sheet)
    else:
        return _Content(raw, source, sheet)
    if content.raw.startswith(_GZIP_SIGNATURE) or _is_archive(content.raw, source):
        raise EpisimError(f"{source} is an archive within an archive. Unpack it.")
    return content


def _read_within_limit(file: IO[bytes] | gzip.GzipFile, source: str) -> bytes:
    raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise _too_large(source)
    return raw


def _too_large(source: str) -> EpisimError:
    return EpisimError(
        f"{source} is over the limit for a case table, {MAX_BYTES // 10**6} MB when unpacked. "
        "Keep only the rows and columns that you need."
    )


def _is_archive(raw: bytes, source: str) -> bool:
    """Tell a zip archive from a workbook, which is one too, and check a workbook's size."""
    if not raw.startswith(_ZIP_SIGNATURES):
        return False
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = archive.infolist()
    # zipfile unpacks the other methods without a bound on memory.
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise EpisimError(f"{source} is compressed by an unusual method. Unpack it.")
    if _WORKBOOK_PARTS.isdisjoint(member.filename for member in members):
        return True
    if sum(member.file_size for member in members) > MAX_BYTES:
        raise _too_large(source)
    return False


def _unzip(raw: bytes, source: str, sheet: str | int | None) -> _Content:
    """Take the table from an archive. `sheet` names the file, its worksheet, or "file/sheet"."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        tables = [name for name in archive.namelist() if name.lower().endswith(_TABLE_SUFFIXES)]
        data = [name for name in tables if not _NOT_DATA.search(PurePosixPath(name).name)] or tables
        if not data:
            raise EpisimError(
                f"{source} holds no file that ends in {', '.join(_TABLE_SUFFIXES)}. "
                "Unpack it, and name the table."
            )
        workbook, _, worksheet = str(sheet).rpartition("/")
        if workbook in tables:
            name, sheet = workbook, worksheet
        elif len(data) == 1 and sheet not in tables:
            name = data[0]
        elif sheet is not None:
            name, sheet = choose_by_name(tables, sheet, source), None
        else:
            raise EpisimError(
                f"{source} holds several tables: {', '.join(data)}. "
                f"Choose one, as in sheet={data[0]!r}."
            )
        if archive.getinfo(name).flag_bits & 1:
            raise EpisimError(f"{source} has a password. Unpack it.")
        with archive.open(name) as file:
            raw = _read_within_limit(file, source)
    return _Content(raw, f"{source}, file {name!r}", sheet, f"{name}/" if len(data) > 1 else "")
