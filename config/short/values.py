"""The scalars of a short file."""

import os
import re
from typing import NamedTuple

from google.protobuf.wrappers_pb2 import BoolValue, UInt32Value
from yarl import URL

from config.loading import scalars
from config.loading.scalars import ScalarError
from config.loading.tree import PLAIN, shown
from config.short.shapes import Scalar, Source, Spot, Text
from filters.core.reading.addresses import Address, is_host_name, normal_ip, parse_address
from filters.core.reading.errors import did_you_mean

VERSION = 1

_VARIABLE = re.compile(r"\$\{([^}]*)(\}?)")
_RATE = re.compile(r"([0-9][0-9_]{0,12})\s*(?:/|per\s)\s*([a-z]+)")
_SECONDS_IN = {"second": 1, "minute": 60, "hour": 3600, "day": 86400}
_UNITS = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "d": "day"}
_HEADER_NAME = re.compile(r"[a-z0-9!#$%&'*+.^_`|~-]+")
_STRING = {"type": "string"}
_MAX_COUNT = 2**32 - 1

_to_boolean = scalars.converter(BoolValue.DESCRIPTOR.fields[0], text_format=False)
_to_count = scalars.converter(UInt32Value.DESCRIPTOR.fields[0], text_format=False)


class Endpoint(NamedTuple):
    address: Address
    spot: Spot


class Rate(NamedTuple):
    calls: int
    seconds: int
    text: str


def _from_environment(text: Text) -> str:
    def value(match: re.Match[str]) -> str:
        if not (match[1].isidentifier() and match[2]):
            raise ScalarError(f"expected ${{NAME}}, found {shown(match[0])}")
        if not os.environ.get(match[1]):
            raise ScalarError(f"the environment variable {match[1]} is not set, or is empty")
        return os.environ[match[1]]

    found = _VARIABLE.sub(value, text).strip()
    if not found.isprintable():
        raise ScalarError(f"{shown(found)} holds a character that cannot be printed")
    return found


def _path(text: Text, source: Source) -> Text:
    return Text(str(source.folder / _from_environment(text)), text.spot)


def _any_address(text: Text, source: Source) -> Endpoint:
    written = _from_environment(text)
    if "://" in written:
        raise ScalarError(f"expected HOST:PORT without a scheme, not {shown(written)}")
    try:
        address = parse_address(written)
    except ValueError as error:
        raise ScalarError(str(error)) from None
    if address.is_unix and not address.host.startswith("@"):
        address = address._replace(host=str(source.folder / address.host))
    return Endpoint(address, text.spot)


def _own_address(text: Text, source: Source) -> Endpoint:
    found = _any_address(text, source)
    if not found.address.is_unix and normal_ip(host := found.address.host) is None:
        raise ScalarError(f"{host!r} is not an IP address; use 127.0.0.1 for this host alone, or 0.0.0.0")
    return found


def _server_address(text: Text, source: Source) -> Endpoint:
    found = _any_address(text, source)
    host, port, is_unix = found.address
    if not (is_unix or port):
        raise ScalarError("a server cannot be on port 0")
    if not (is_unix or normal_ip(host) or is_host_name(host)):
        raise ScalarError(f"{host!r} is neither an IP address nor a host name")
    return found


def _server(text: Text, source: Source) -> Endpoint | Text:
    return _server_address(text, source) if ":" in text or "$" in text else text


def _keys(text: Text, source: Source) -> Text | URL:
    written = _from_environment(text)
    if "://" not in written:
        return _path(text, source)
    try:
        url = URL(written)
    except ValueError as error:
        raise ScalarError(f"this is not a URL: {error}") from None
    if url.scheme not in ("http", "https") or not url.raw_host or url.user or url.password:
        raise ScalarError("expected a file, or an http or https URL without a user")
    return url


def _log(text: Text, source: Source) -> Text:
    written = _from_environment(text)
    return Text(written, text.spot) if written in ("stdout", "stderr") else _path(text, source)


def _version(text: Text, source: Source) -> int:
    if text.strip() not in (str(VERSION), f"{VERSION}.0"):
        raise ScalarError(f"this Matchgate reads version {VERSION} of the short file, not {shown(text)}")
    return VERSION


def _rate(text: Text, source: Source) -> Rate:
    if (match := _RATE.fullmatch(text.strip().lower())) is None:
        raise ScalarError(f"expected calls per unit of time, such as '100/second', found {shown(text)}")
    calls, unit = int(match[1].replace("_", "")), _UNITS.get(match[2], match[2].removesuffix("s"))
    if unit not in _SECONDS_IN:
        hint = did_you_mean(match[2], _SECONDS_IN)
        raise ScalarError(f"the unit is second, minute, hour or day, not {shown(match[2])}{hint}")
    if not 1 <= calls <= _MAX_COUNT:
        raise ScalarError(f"a limit is from 1 to {_MAX_COUNT} calls; to allow none, use deny")
    return Rate(calls, _SECONDS_IN[unit], f"{calls}/{unit}")


def _duration(text: Text, source: Source) -> str:
    seconds = scalars.seconds_in(text)
    if seconds is None or not 0.001 <= float(seconds) <= 365 * 86400:
        raise ScalarError(f"expected a time from 1ms to 365d, such as '250ms' or '5s', found {shown(text)}")
    return f"{round(seconds, 3).normalize():f}s"


def _path_pattern(text: Text, source: Source) -> Text:
    pattern = text.strip()
    if not re.fullmatch(r"[!-~]+", pattern) or "?" in pattern or "#" in pattern:
        raise ScalarError(f"a path has no spaces, query or letters outside ASCII, unlike {shown(pattern)}")
    if not pattern.startswith(("/", "*")):
        raise ScalarError(f"this must start with a slash; did you mean {shown('/' + pattern)}?")
    return Text(re.sub(r"\*+", "*", pattern), text.spot)


def _prefix(text: Text, source: Source) -> Text:
    if "*" in text:
        raise ScalarError("a path is a prefix already, and takes no '*'; a method does")
    return _path_pattern(text, source)


def _host(text: Text, source: Source) -> Text:
    host = _from_environment(text).lower()
    if not (is_host_name(host.replace("*", "a")) or (host[:1] + host[-1:] == "[]" and normal_ip(host[1:-1]))):
        raise ScalarError(f"expected a host without a port, found {shown(host)}")
    return Text(host, text.spot)


def _origin(text: Text, source: Source) -> Text:
    origin = _from_environment(text).lower().removesuffix("/")
    if not re.fullmatch(r"\*|[a-z][a-z0-9+.-]*://[a-z0-9*._:\[\]-]+", origin):
        raise ScalarError(f"expected '*' or an origin such as https://shop.example, found {shown(text)}")
    return Text(origin, text.spot)


def header_name(text: Text, source: Source) -> Text | None:
    if _HEADER_NAME.fullmatch(text.lower()):
        return Text(text.lower(), text.spot)
    source.fail(text.spot, f"{shown(text)} is not the name of a header")
    return None


def _name(text: Text, source: Source) -> Text:
    if not text.isprintable() or len(text) > 100:
        raise ScalarError("a name is one line, of at most 100 characters")
    return text


def count(lowest: int, highest: int = _MAX_COUNT) -> Scalar:
    def convert(text: Text, source: Source) -> int:
        number: int = _to_count(text.strip(), PLAIN)
        if not lowest <= number <= highest:
            raise ScalarError(f"expected a whole number from {lowest} to {highest}, found {number}")
        return number

    return Scalar("a whole number", convert, {"type": "integer", "minimum": lowest, "maximum": highest})


def one_of(*choices: str) -> Scalar:
    def convert(text: Text, source: Source) -> str:
        word = text.strip().lower().replace("-", "_")
        if word not in choices:
            raise ScalarError(f"expected {expected}, found {shown(text)}{did_you_mean(word, choices)}")
        return word

    expected = f"one of {', '.join(choices)}"
    return Scalar(expected, convert, {"enum": list(choices)})


TEXT = Scalar("text", lambda text, _: text, {"type": ["string", "number", "boolean"]})
CEL = Scalar("a CEL expression", lambda text, _: text, TEXT.json)
NAME = Scalar("a name", _name, {"type": ["string", "number"]})
BOOLEAN = Scalar("true or false", lambda text, _: _to_boolean(text.strip(), PLAIN), {"type": "boolean"})
FILE = Scalar("a path", _path, _STRING)
OWN_ADDRESS = Scalar("IP:PORT", _own_address, _STRING)
ADDRESS = Scalar("HOST:PORT", _server_address, _STRING)
SERVER = Scalar("HOST:PORT or the name of a backend", _server, _STRING)
KEYS = Scalar("a file or a URL", _keys, _STRING)
LOG = Scalar("stdout or a path", _log, _STRING)
FORM_VERSION = Scalar(str(VERSION), _version, {"const": VERSION})
RATE = Scalar("a rate such as 100/second", _rate, {"type": "string", "examples": ["100/second"]})
DURATION = Scalar("a time such as 5s", _duration, {"type": ["string", "number"], "examples": ["5s"]})
METHOD = Scalar("a method such as /shop.Orders/Create", _path_pattern, {"type": "string", "pattern": "^[/*]"})
PREFIX = Scalar("a path such as /api/", _prefix, {"type": "string", "pattern": "^/"})
HOST = Scalar("a host", _host, _STRING)
ORIGIN = Scalar("an origin", _origin, _STRING)
