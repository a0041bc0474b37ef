"""Results as Envoy spells them, in descriptors, logs and headers."""

import base64
import math
from typing import Any

from google.protobuf import json_format, text_format
from google.protobuf.message import Message

from filters.cel.errors import EvaluationError
from filters.cel.times import format_duration, format_timestamp
from filters.cel.types import Type
from filters.cel.values import Duration, Timestamp
from filters.core.base.headers import to_text


def as_text(result: object) -> str:
    if isinstance(result, str | bytes):
        return result if isinstance(result, str) else to_text(result)
    if isinstance(result, Timestamp):
        whole, _, fraction = format_timestamp(result).decode().removesuffix("Z").partition(".")
        return f"{whole}.{fraction.rstrip('0')}+00:00" if fraction else f"{whole}+00:00"
    if isinstance(result, Duration):
        return _with_units(result)
    if isinstance(result, float):
        return f"{result:g}"
    if isinstance(result, int):
        return str(result).lower()
    if isinstance(result, Message):
        return text_format.MessageToString(result, as_one_line=True)
    names = {type(None): "NULL", list: "CelList value", dict: "CelMap value", Type: "CelType value"}
    return names.get(type(result)) or str(result)


def as_json(result: Any) -> Any:
    """Raises EvaluationError for a result that JSON cannot hold."""
    if isinstance(result, Timestamp | Duration):
        return (format_timestamp if isinstance(result, Timestamp) else format_duration)(result).decode()
    if isinstance(result, str):
        return (
            result if result.isascii() else result.encode(errors="surrogateescape").decode(errors="replace")
        )
    if result is None or isinstance(result, int) or (isinstance(result, float) and math.isfinite(result)):
        return result
    if isinstance(result, bytes):
        return base64.b64encode(result).decode()
    if isinstance(result, list):
        return [as_json(element) for element in result]
    if isinstance(result, dict):
        return {as_json(as_text(key)): as_json(value) for key, value in result.items()}
    if isinstance(result, Message):
        try:
            return json_format.MessageToDict(result)
        except (json_format.Error, TypeError, ValueError):
            pass
    raise EvaluationError("the result has no form in JSON")


def _with_units(nanos: int) -> str:
    """As `1h2m3.5s`, or below a second in the largest unit that fits."""
    sign, nanos = "-" * (nanos < 0), abs(nanos)
    if nanos < 10**9:
        digits, unit = (6, "ms") if nanos >= 10**6 else (3, "us") if nanos >= 10**3 else (0, "ns")
        return sign + (_decimal(nanos, digits, unit) or "0")
    minutes, nanos = divmod(nanos, 60 * 10**9)
    return sign + _decimal(minutes // 60, 0, "h") + _decimal(minutes % 60, 0, "m") + _decimal(nanos, 9, "s")


def _decimal(value: int, digits: int, unit: str) -> str:
    whole, fraction = divmod(value, 10**digits)
    return f"{whole}.{fraction:0{digits}}".rstrip("0").rstrip(".") + unit if value else ""
