"""Opening a user's text file, however it was saved."""

import codecs
from pathlib import Path
from typing import TextIO

from jaxdm.core.errors import InputError

# UTF-32 comes first, because its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet, .npz or zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "an HDF5 file",
    b"root\x00": "a ROOT file",
    b"PAR1": "a Parquet file",
    b"\x89PNG": "a picture",
    b"%PDF": "a PDF document",
    b"\x80": "a pickle, which could run code",
}


def existing_file(path: str | Path) -> Path:
    if not isinstance(path, str | Path):
        raise InputError(f"Expected the path of a file, not {path!r:.60}.")
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not path.exists():
        raise InputError(f"{path} does not exist. Check its name and its folder.")
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device. Save its content to a file.")
    return path


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(65536)


def text_encoding(path: Path) -> str:
    """The file's Unicode encoding, or Windows-1252 to stand for every legacy code page.

    Code pages agree on digits and on the letters of units, so only names can come out wrong.
    """
    start = first_bytes(path)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for signature, description in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise InputError(f"{path} is {description}. Save it as text, such as CSV.")
    if b"\0" in start:
        return _unmarked_utf16(path, start)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        if not start.startswith(codecs.BOM_UTF8):
            return "cp1252"
    return "utf-8-sig"


def _unmarked_utf16(path: Path, start: bytes) -> str:
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        mostly_ascii = 2 * high_bytes.count(0) > len(high_bytes)
        if mostly_ascii and "\0" not in start.decode(encoding, errors="replace"):
            return encoding
    raise InputError(f"{path} is binary, not text. Save it as text, such as CSV.")


def open_text(path: Path) -> TextIO:
    """The file as lines that end in LF, whether it has LF, CRLF or CR."""
    return path.open(encoding=text_encoding(path), errors="replace")
