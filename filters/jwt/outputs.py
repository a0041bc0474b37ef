"""What a verified token leaves on its call: headers for the backend, and metadata for later rules."""

import base64
from typing import Any

import orjson
from envoy.extensions.filters.http.jwt_authn.v3.config_pb2 import JwtProvider

from filters.core.base.credentials import as_metadata
from filters.core.base.headers import is_valid_value
from filters.core.reading.errors import Where
from filters.core.reading.string_match import read_own_header_name
from filters.core.reading.values import required
from filters.jwt.token import Token


class Outputs:
    def __init__(self, config: JwtProvider, where: Where) -> None:
        self._payload_header = b""
        if config.forward_payload_header:
            place = where / "forward_payload_header"
            self._payload_header = read_own_header_name(config.forward_payload_header, place)
        self._pads = config.pad_forward_payload_header
        self._claims = []
        for at, each in enumerate(config.claim_to_headers):
            place = where / "claim_to_headers" / at
            name = read_own_header_name(each.header_name, place / "header_name")
            self._claims.append((name, required(each, "claim_name", place)))
        self._header_key, self._payload_key = config.header_in_metadata, config.payload_in_metadata
        self._lists = tuple(config.normalize_payload_in_metadata.space_delimited_claims)
        self.header_names = {self._payload_header, *(name for name, _ in self._claims)} - {b""}
        self.may_reroute = config.clear_route_cache and bool(self._claims or self._payload_key)

    def headers(self, token: Token) -> tuple[tuple[bytes, bytes], ...]:
        headers = []
        if self._payload_header:
            padding = b"=" * (-len(token.payload) % 4 if self._pads else 0)
            headers.append((self._payload_header, token.payload + padding))
        for name, claim in self._claims:
            value = _as_header(_find(token.claims, claim))
            if value and is_valid_value(value):
                headers.append((name, value))
        return tuple(headers)

    def metadata(self, token: Token) -> dict[str, Any]:
        metadata = {self._header_key: token.header} if self._header_key else {}
        if self._payload_key:
            claims = token.claims
            texts = [name for name in self._lists if isinstance(claims.get(name), str)]
            metadata[self._payload_key] = claims | {
                name: [word for word in claims[name].split(" ") if word] for name in texts
            }
        return as_metadata(metadata)


def _find(claims: dict[str, Any], name: str) -> object:
    value: object = claims
    for key in name.split("."):
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _as_header(value: object) -> bytes:
    """In Envoy's spelling."""
    if isinstance(value, str):
        return value.encode()
    if isinstance(value, bool):
        return b"true" if value else b"false"
    if isinstance(value, int | float):
        return b"%d" % value if 0 <= value < 2**64 and value == int(value) else b"%f" % value
    return b"" if value is None else base64.b64encode(orjson.dumps(value))
