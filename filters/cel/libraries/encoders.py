"""`base64.encode` and `base64.decode`."""

import base64
import binascii

from filters.cel.errors import EvaluationError
from filters.cel.overloads import Overload
from filters.cel.types import BYTES, STRING
from filters.cel.values import Blob

_PRICE = (2, 32)


def _decode(text: bytes) -> Blob:
    """Padding may be left out, as gRPC does in `-bin` headers."""
    try:
        padding = b"" if text.endswith(b"=") else b"=" * (-len(text) % 4)
        return Blob(binascii.a2b_base64(text + padding, strict_mode=True))
    except binascii.Error:
        raise EvaluationError("the string is not valid base64") from None


OVERLOADS = [
    Overload("base64.encode", "base64_encode_bytes", (BYTES,), STRING, base64.b64encode, price=_PRICE),
    Overload("base64.decode", "base64_decode_string", (STRING,), BYTES, _decode, price=_PRICE),
]
