"""A header block's names, in order. Few such shapes occur, so each is checked once for all connections."""

from typing import Final

from filters.core.base.headers import Field

MAX_SHAPES: Final = 1024
MAX_SHAPE_BYTES: Final = 1024

# Compiled modules share their constants, and a dict finds the very object that it holds without comparing.
USUAL_NAMES: Final = {
    name: name
    for name in [
        b":authority",
        b":method",
        b":path",
        b":scheme",
        b":status",
        b"authorization",
        b"content-length",
        b"content-type",
        b"grpc-accept-encoding",
        b"grpc-encoding",
        b"grpc-message",
        b"grpc-status",
        b"grpc-timeout",
        b"te",
        b"traceparent",
        b"user-agent",
        b"x-forwarded-for",
        b"x-forwarded-proto",
        b"x-request-id",
    ]
}


class Shape:
    def __init__(self, names: list[bytes]) -> None:
        self.names = names
        # Copying a dict costs less than growing one.
        self._blank = dict.fromkeys(names, b"")
        self.has_repeats = len(self._blank) != len(names)
        self.has_cookie = b"cookie" in self._blank
        self.is_kept = sum(map(len, names)) <= MAX_SHAPE_BYTES
        # Once a block of this shape has passed the full check. `:status` tells a response from trailers.
        self.suits_request = self.suits_response = False

    def fits(self, fields: list[Field]) -> bool:
        names = self.names
        if len(names) != len(fields):
            return False
        for at, field in enumerate(fields):  # noqa: SIM110
            if field[0] != names[at]:
                return False
        return True

    def index(self, fields: list[Field]) -> dict[bytes, bytes]:
        index, names = self._blank.copy(), self.names
        for at, field in enumerate(fields):
            index[names[at]] = field[1]
        return index


NO_FIELDS: Final = Shape([])
_shapes: Final[dict[tuple[bytes, ...], Shape]] = {}


def shape_of(fields: list[Field]) -> Shape:
    names = [field[0] for field in fields]
    shape = _shapes.get(tuple(names))
    if shape is None:
        shape = Shape(names)
        if shape.is_kept:
            if len(_shapes) >= MAX_SHAPES:
                _shapes.clear()
            _shapes[tuple(names)] = shape
    return shape
