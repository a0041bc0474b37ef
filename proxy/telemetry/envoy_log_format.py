"""The proxy's own log in the layout that Envoy's `--log-format` describes."""

import json
import logging
import re
import time
from collections.abc import Callable

_Field = Callable[[logging.LogRecord], object]

_FLAG = re.compile(r"%(.?)", re.DOTALL)
_USUAL = "[%Y-%m-%d %T.%e] [%n] [%l] %v"


def _message(record: logging.LogRecord) -> str:
    return logging.Formatter().format(record)


def _quoted_message(record: logging.LogRecord) -> str:
    return json.dumps(_message(record))[1:-1]


def _time(letter: str) -> _Field:
    return lambda record: time.strftime("%" + letter, time.localtime(record.created))


_FIELDS: dict[str, _Field] = {
    **{letter: _time(letter) for letter in "YmdHMSTDaAbBcIpR"},
    "z": lambda record: re.sub(r"(..)$", r":\1", str(_time("z")(record))),
    "e": lambda record: f"{int(record.created % 1 * 1e3):03}",
    "f": lambda record: f"{int(record.created % 1 * 1e6):06}",
    "F": lambda record: f"{int(record.created % 1 * 1e9):09}",
    "E": lambda record: int(record.created),
    "v": _message,
    "_": lambda record: _message(record).replace("\n", "\\n"),
    "j": _quoted_message,
    "l": lambda record: record.levelname.lower(),
    "L": lambda record: record.levelname[0],
    "n": lambda record: record.name,
    "P": lambda record: record.process,
    "t": lambda record: record.process,
    "g": lambda record: record.pathname,
    "s": lambda record: record.filename,
    "#": lambda record: record.lineno,
    "@": lambda record: f"{record.pathname}:{record.lineno}",
    "!": lambda record: record.funcName,
    "%": lambda record: "%",
    # Where colour would start and end.
    "^": lambda record: "",
    "$": lambda record: "",
}


class EnvoyFormatter(logging.Formatter):
    def __init__(self, layout: str, escapes: bool = False) -> None:
        """Raises ValueError."""
        super().__init__()
        self._layout = _FLAG.sub(lambda flag: _USUAL if flag[1] == "+" else flag[0], layout)
        self._fields = _FIELDS | ({"v": _quoted_message} if escapes else {})
        if unknown := set(_FLAG.findall(self._layout)) - _FIELDS.keys():
            raise ValueError(f"%{min(unknown)} is not supported; these follow a %: {' '.join(_FIELDS)}")

    def format(self, record: logging.LogRecord) -> str:
        return _FLAG.sub(lambda flag: str(self._fields[flag[1]](record)), self._layout)
