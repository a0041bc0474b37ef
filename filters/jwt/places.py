"""Where a provider looks for tokens."""

import string
from collections.abc import Sequence
from dataclasses import dataclass

from envoy.extensions.filters.http.jwt_authn.v3.config_pb2 import JwtProvider

from filters.core.base.credentials import InCookie, InHeader, InQuery, Place
from filters.core.base.headers import Headers
from filters.core.reading.errors import Where
from filters.core.reading.string_match import read_own_header_name

_NOT_OF_A_TOKEN = bytes(set(range(256)) - set((string.ascii_letters + string.digits + "-_.").encode()))


@dataclass(frozen=True, slots=True, eq=False)
class AfterPrefix(InHeader):
    """Each copy holds a token. `authorization` comes joined, so there a second copy spoils the token."""

    prefix: bytes

    def tokens(self, headers: Headers) -> Sequence[bytes]:
        value = headers.index.get(self.name)
        if value is None:
            return ()
        if b"," not in value:
            return self._token_in(value)
        copies = [field[1] for field in reversed(headers.fields) if field[0] == self.name]
        return [token for copy in copies for token in self._token_in(copy)]

    def _token_in(self, value: bytes) -> Sequence[bytes]:
        if not self.prefix:
            return (value,)
        before, found, token = value.partition(self.prefix)
        if not found:
            return ()
        if before and self.name == b"authorization" and b"," in before:
            return (b"",)  # an earlier copy, which a backend might believe
        return (token if token[:1].isalnum() else token.lstrip(_NOT_OF_A_TOKEN),)

    def keep(self, headers: Headers, count: int) -> None:
        if not count:
            headers.remove(self.name)


class Places:
    """Gives the providers of one filter the same object for the same place."""

    def __init__(self) -> None:
        self._known: dict[tuple[type[Place], tuple[bytes, ...]], Place] = {}

    def read(self, provider: JwtProvider, where: Where) -> tuple[Place, ...]:
        """In the order in which Envoy judges them."""
        headers = {
            (
                read_own_header_name(each.name, where / "from_headers" / at / "name"),
                each.value_prefix.encode(),
            )
            for at, each in enumerate(provider.from_headers)
        }
        parameters, cookies = set(provider.from_params), set(provider.from_cookies)
        if not (headers or parameters or cookies):
            headers, parameters = {(b"authorization", b"Bearer ")}, {"access_token"}
        places = [
            *(self._place(AfterPrefix, *header) for header in sorted(headers)),
            *(self._place(InQuery, name.encode()) for name in sorted(parameters)),
            *(self._place(InCookie, name.encode()) for name in sorted(cookies)),
        ]
        return tuple(reversed(places))

    def _place(self, kind: type[Place], *fields: bytes) -> Place:
        return self._known.setdefault((kind, fields), kind(*fields))
