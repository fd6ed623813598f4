"""Open a file, unpack it if it is compressed, and recognise its format by its content."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import Any

from estimators.errors import DataError, listing

# An unpacked file may exceed one of these limits, but not both.
MOST_BYTES = 200_000_000
MOST_RATIO = 50
_SIGNATURES = {
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"PAR1": "Parquet",
    b"<stata_dta>": "Stata",
    b"HEADER RECORD*******LIB": "SAS transport",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"X\n\0\0": "R data",
    b"RDX2\n": "R data",
    b"RDX3\n": "R data",
}
_SUFFIXES = {".dta": "Stata", ".sas7bdat": "SAS", ".xpt": "SAS transport", ".parquet": "Parquet"}
_SUFFIXES |= {".sav": "SPSS", ".rds": "R data", ".rdata": "R data", ".rda": "R data"}
_UNREADABLE = {
    b"%PDF": "a PDF document",
    b"SQLite format": "an SQLite database",
    b"\x89HDF": "an HDF5 file",
    b"ARROW1": "an Arrow or Feather file",
    b"FEA1": "a Feather file",
    b"MATLAB": "a MATLAB file",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!": "a RAR archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"\x80\x04": "a Python pickle",
    b"\x80\x05": "a Python pickle",
    b"**COMPRESSED**": "a SAS CPORT file",
    b"\0\x01\0\0Standard": "an Access database",
    b"{\\rtf": "an RTF document",
    b"<?xml": "an XML file",
    b"<!DOCTYPE": "a web page",
    b"<html": "a web page",
    b'[{"': "a JSON file",
    b'{"': "a JSON file",
}
_ZIPPED_UNREADABLE = {
    "content.xml": "an OpenDocument file",
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "an Apple Numbers file",
}
FORMATS = "CSV, TSV, Excel, Parquet, Stata, SAS, SPSS or R"


def unpack(path: Path) -> tuple[bytes, str]:
    """The content, and the name of its format."""
    content = path.read_bytes()
    name = path.name.lower()
    most = max(MOST_BYTES, MOST_RATIO * len(content))
    for _ in range(3):  # a compressed .rds may itself be in an archive
        opener = _decompressor(content)
        try:
            if opener is not None:
                with opener(io.BytesIO(content)) as stream:
                    content = _limited(stream, most, path)
                name = name.removesuffix(".gz").removesuffix(".bz2").removesuffix(".xz")
            elif content.startswith(b"PK\x03\x04"):
                content, name = _from_zip(content, name, most, path)
        except (OSError, EOFError, lzma.LZMAError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
            raise DataError(f"Cannot unpack {path}. Is it damaged, cut short or locked? ({error})") from error
    _refuse_other_formats(content, path)
    return content, _format(content, name)


def _decompressor(content: bytes) -> Any:
    """The function that opens this content, or None if it is not compressed."""
    if content.startswith(b"\x1f\x8b"):
        return gzip.open
    if content.startswith(b"\xfd7zXZ\0"):
        return lzma.open
    if content[:3] == b"BZh" and content[4:7] == b"1AY":
        return bz2.open
    return None


def _refuse_other_formats(content: bytes, path: Path) -> None:
    without_spaces = content[:40].replace(b"\n", b"").replace(b" ", b"")
    for mark, what in _UNREADABLE.items():
        may_be_indented = mark.startswith((b"[", b"{"))
        if content.startswith(mark) or (may_be_indented and without_spaces.startswith(mark)):
            raise _unreadable(path, what)
    if content[257:262] == b"ustar":
        raise _unreadable(path, "a tar archive")


def _format(content: bytes, name: str) -> str:
    if content[:1] in b"hilnopqrs" and content[1:3] in (b"\1\1", b"\2\1"):  # before Stata 13
        return "Stata"
    for mark, kind in _SIGNATURES.items():
        if content.startswith(mark):
            return kind
    return _SUFFIXES.get(Path(name).suffix, "text")


def _from_zip(content: bytes, name: str, most: int, path: Path) -> tuple[bytes, str]:
    """A workbook stays as it is, and an archive gives its one file."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [
            m for m in archive.namelist() if not m.endswith(("/", ".DS_Store")) and "__MACOSX" not in m
        ]
        for member in _ZIPPED_UNREADABLE.keys() & set(members):
            raise _unreadable(path, _ZIPPED_UNREADABLE[member])
        if sum(member.file_size for member in archive.infolist()) > most:
            raise _too_large(path, most)
        if "[Content_Types].xml" in members:
            return content, name
        if len(members) != 1:
            raise DataError(
                f"The archive {path} holds {len(members)} files: {listing(members)}. Unpack it first."
            )
        return archive.read(members[0]), members[0].lower()


def _limited(stream: Any, most: int, path: Path) -> bytes:
    content = io.BytesIO()
    while block := stream.read(2**24):
        content.write(block)
        if content.tell() > most:
            raise _too_large(path, most)
    return content.getvalue()


def _too_large(path: Path, most: int) -> DataError:
    return DataError(
        f"{path} expands to over {most // 10**6} MB and {MOST_RATIO} times its size, which is the limit. If "
        "it really holds a cohort, unpack it first, or save it as CSV."
    )


def _unreadable(path: Path, what: str) -> DataError:
    return DataError(f"{path} is {what}, which cannot be read. Save the table as {FORMATS}.")
