"""The places in a request where a client puts a credential."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote_to_bytes

from filters.core.base.call import Call
from filters.core.base.headers import Headers
from filters.core.base.query import query_pairs

# A key of `Call.state`. Its value, a dict, is taken for the claims of a genuine token. For offline tools.
ASSUMED_CLAIMS = "jwt.assumed_claims"
JWT_NAMESPACE = "envoy.filters.http.jwt_authn"
# A key of `Call.state`, for a converter: the `query_credentials` of the filters that stand before it.
QUERY_CREDENTIALS = "query credentials"

MAX_REALM_BYTES = 256


@dataclass(frozen=True, slots=True, eq=False)
class Place:
    name: bytes

    def find(self, headers: Headers) -> bytes | None:
        """The first value there."""
        raise NotImplementedError

    def tokens(self, headers: Headers) -> Sequence[bytes]:
        """The values that are to be judged."""
        value = self.find(headers)
        return () if value is None else (value,)

    def keep(self, headers: Headers, count: int) -> None:
        """Removes the values there, but for the first `count`."""
        raise NotImplementedError

    def holder(self, call: Call) -> Headers:
        """The headers in which to look."""
        return call.request_headers

    def take_out(self, call: Call, count: int) -> None:
        """As `keep`, wherever the call has the values."""
        self.keep(call.request_headers, count)


class InHeader(Place):
    def find(self, headers: Headers) -> bytes | None:
        return next((field[1] for field in headers.fields if field[0] == self.name), None)

    def keep(self, headers: Headers, count: int) -> None:
        if not count:
            headers.remove(self.name)
        elif (first := self.find(headers)) is not None and first != headers.index[self.name]:
            headers.set(self.name, first)

    def __str__(self) -> str:
        return f"header {self.name.decode()}"


class InQuery(Place):
    def find(self, headers: Headers) -> bytes | None:
        path = headers.index.get(b":path", b"")
        if b"?" not in path:
            return None
        values = (value for name, value in query_pairs(path) if unquote_to_bytes(name) == self.name)
        return next(map(unquote_to_bytes, values), None)

    def keep(self, headers: Headers, count: int) -> None:
        path, _, query = headers.index.get(b":path", b"").partition(b"?")
        if (rest := _without(query.split(b"&"), self.name, count)) is not None:
            headers.set(b":path", path + b"?" + b"&".join(rest) if rest else path)

    def holder(self, call: Call) -> Headers:
        """A filter that config placed before a converter reads the URL as it was sent."""
        if call.as_sent and b":path" in call.as_sent:
            return Headers([(b":path", call.as_sent[b":path"], False)])
        return call.request_headers

    def take_out(self, call: Call, count: int) -> None:
        headers, holder = call.request_headers, self.holder(call)
        before = holder.index.get(b":path")
        self.keep(holder, count)
        if call.as_sent and holder is not headers:
            call.as_sent[b":path"] = holder.index[b":path"]
            if headers.index.get(b"x-envoy-original-path") == before:
                headers.set(b"x-envoy-original-path", holder.index[b":path"])

    def __str__(self) -> str:
        return f"query parameter {self.name.decode()}"


class InCookie(Place):
    def find(self, headers: Headers) -> bytes | None:
        for cookie in _cookies(headers):
            name, is_pair, value = cookie.partition(b"=")
            if name == self.name and is_pair:
                return value[1:-1] if len(value) > 1 and value[0] == value[-1] == 0x22 else value
        return None

    def keep(self, headers: Headers, count: int) -> None:
        rest = _without([each for each in _cookies(headers) if each != self.name], self.name, count)
        if rest:
            headers.set(b"cookie", b"; ".join(rest))
        elif rest is not None:
            headers.remove(b"cookie")

    def __str__(self) -> str:
        return f"cookie {self.name.decode()}"


def challenge(scheme: bytes, headers: Headers) -> bytes:
    """For `www-authenticate`, with the request's URL as the realm. The query may hold a credential."""
    index = headers.index
    path = index.get(b":path", b"").partition(b"?")[0][:MAX_REALM_BYTES]
    realm = b"%s://%s%s" % (index.get(b":scheme", b"http"), index.get(b":authority", b""), path)
    return b'%s realm="%s"' % (scheme, realm.replace(b"\\", b"%5C").replace(b'"', b"%22"))


def as_metadata(values: dict[str, Any]) -> dict[str, Any]:
    """A copy in which every number is a double, as in a protobuf `Struct`."""
    return {name: _with_doubles(value) for name, value in values.items()}


def _with_doubles(value: object) -> object:
    if isinstance(value, list):
        return [_with_doubles(each) for each in value]
    return as_metadata(value) if isinstance(value, dict) else float(value) if type(value) is int else value


def _cookies(headers: Headers) -> list[bytes]:
    return [each.lstrip(b" ") for each in headers.index.get(b"cookie", b"").split(b";") if each]


def _without(pairs: list[bytes], name: bytes, count: int) -> list[bytes] | None:
    """None if there is nothing to remove."""
    names = [unquote_to_bytes(pair.partition(b"=")[0]) for pair in pairs]
    dropped = set([at for at, each in enumerate(names) if each == name][count:])
    return [pair for at, pair in enumerate(pairs) if at not in dropped] if dropped else None
