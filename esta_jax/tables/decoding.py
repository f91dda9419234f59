"""The text of a table's file, in whichever encoding it was saved."""

import codecs
from pathlib import Path

MOST_BYTES = 32 * 2**20

_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The first bytes of a ZIP archive (.xlsx, .ods, .numbers), and of an .xls file.
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: Path, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess. `encoding` is for what is not Unicode."""
    content = _content(path)
    marked = [name for mark, name in _MARKED_ENCODINGS if content.startswith(mark)][:1]
    if not marked and 0 in content[:2]:
        marked = ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    for name in marked or ["utf-8", encoding or "cp1252"]:
        try:
            text = content.decode(name)
        except LookupError:
            raise ValueError(f"--encoding {name} is unknown. One example is cp1251.") from None
        except UnicodeDecodeError as error:
            if name == "utf-8" and not encoding:
                _refuse_mixed_encodings(path, content, error.start)
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a"), name == "cp1252" and not encoding
    raise ValueError(
        f"{path} is no text in UTF-8, UTF-16 or {encoding or 'Windows-1252'}. Save it as CSV in "
        "UTF-8, or name its encoding with --encoding."
    )


def _content(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    if content.startswith(_WORKBOOKS):
        raise ValueError(
            f"{path} is an archive, or a workbook that is damaged, encrypted or not .xlsx. "
            "Save the sheet as CSV or .xlsx."
        )
    if len(content) > MOST_BYTES:
        raise ValueError(f"{path} is above the limit of {MOST_BYTES >> 20} MiB.")
    return content


def _refuse_mixed_encodings(path: Path, content: bytes, fault: int) -> None:
    """Read as Windows-1252, a file that is UTF-8 but for a few bytes would get garbled names."""
    text = content.decode("utf-8", errors="replace")
    faults = text.count("\ufffd")
    accented = len(text) - len(text.encode("ascii", errors="ignore")) - faults
    if accented >= faults:
        line = len(content[: fault + 1].splitlines())
        raise ValueError(
            f"{path}, line {line}: a byte is not UTF-8, though the rest is. Retype that line, or "
            "name the file's encoding with --encoding."
        )
