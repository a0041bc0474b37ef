"""From a path to bytes, and from bytes to text."""

import codecs
import os
from pathlib import Path

from config.loading.limits import MAX_FILE_BYTES
from config.loading.redaction import is_secret_name
from filters.core.reading.discretion import without_quoted_words
from filters.core.reading.errors import ConfigError, Problem, did_you_mean

# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Without a mark, the zero bytes of the first two characters tell.
_ZERO_PATTERNS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}


class UnreadableError(Exception):
    """A mistake after which the rest of the file means nothing. Line 0 stands for the whole file."""

    def __init__(self, cause: str, *lines: int) -> None:
        super().__init__(cause)
        self._cause = cause
        self._lines = lines or (0,)

    def discreet(self, text: str) -> "UnreadableError":
        """Without what it quotes of `text`, if the line or the one before it names a credential."""
        line = self._lines[0]
        if line and any(map(is_secret_name, text.split("\n", line)[max(line - 2, 0) : line])):
            self._cause = without_quoted_words(self._cause)
        return self

    def in_file(self, name: str) -> ConfigError:
        return ConfigError(*(located(name, line, Problem("", self._cause)) for line in self._lines))


def located(name: str, line: int, problem: Problem) -> Problem:
    place = f"{name}:{line}" if line else name
    return Problem(f"{place}: {problem.path}" if problem.path else place, problem.cause)


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            check_size(os.fstat(file.fileno()).st_size)
            # A pipe has no size to check beforehand.
            return file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise UnreadableError(f"no such file{_nearest_file(path)}") from None
    except IsADirectoryError:
        raise UnreadableError("this is a folder, not a file") from None
    except OSError as error:
        raise UnreadableError(f"cannot read the file: {error.strerror}") from None
    except ValueError:
        raise UnreadableError("not a valid file name") from None


def check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise UnreadableError(f"the file is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")


def decode_text(data: bytes) -> str:
    """The text, without a byte-order mark and with every line ending in LF."""
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = _with_line_feeds(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        cause = f"byte 0x{data[error.start]:02x} is not valid {encoding.upper()}; save the file as UTF-8"
        raise UnreadableError(cause, line) from None
    return _with_line_feeds(text.lstrip("\ufeff"))


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    return _ZERO_PATTERNS.get("".join("x" if byte else "0" for byte in data[:4]), "utf-8")


def _with_line_feeds(text: str) -> str:
    # A file that was converted to CRLF twice has CR CR LF.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _nearest_file(path: Path) -> str:
    try:
        return did_you_mean(path.name, set(os.listdir(path.parent)[:1000]) - {path.name})
    except OSError:
        return ""
