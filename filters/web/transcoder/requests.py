"""Making a method's request messages from a URL and a body."""

from dataclasses import dataclass, field
from typing import Any

import orjson
from envoy.extensions.filters.http.grpc_json_transcoder.v3.transcoder_pb2 import UnknownQueryParams
from google.protobuf.message import EncodeError

from filters.core.base.framing import frame
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.core.chain.body import Tap
from filters.core.chain.exchange import Exchange
from filters.web.conversion import REQUEST_TOO_LARGE, WholeBody
from filters.web.transcoder.bindings import Binding, Fields, descend
from filters.web.transcoder.reader import FieldError, Reader

# Each message of a client stream repeats what the URL binds, so a small body can stand for much more.
MAX_GROWTH = 4
MAX_MESSAGES = 50_000  # in one body, all of which are made in one turn of the loop


def bad_request(cause: object) -> Reply:
    return Reply(400, str(cause)[:1000].encode(), "grpc_json_transcode_failure", Status.INVALID_ARGUMENT)


@dataclass(slots=True)
class Request:
    binding: Binding
    reader: Reader
    content_type: bytes
    refuses_collisions: bool
    values: list[tuple[Fields, bytes]] = field(default_factory=list)  # from the URL; the last wins
    unknown: list[tuple[bytes, bytes]] = field(default_factory=list)  # query parameters to capture

    def messages(self, body: bytes, limit: int) -> bytes | Reply:
        """Framed."""
        binding = self.binding
        try:
            if binding.fill_body is None or not body.strip():
                return frame(self.without_json(body).SerializeToString())
            document, bound = orjson.loads(body), self._from_url() if self.values else None
            if not (binding.client_streams and type(document) is list):
                return frame(self._with_json(document, bound).SerializeToString())
            if len(document) > MAX_MESSAGES:
                return REQUEST_TOO_LARGE
            framed = bytearray()
            for at, item in enumerate(document):
                try:
                    framed += frame(self._with_json(item, bound).SerializeToString())
                except FieldError as error:
                    raise error.inside(f"[{at}]") from None
                if len(framed) > MAX_GROWTH * limit:
                    return REQUEST_TOO_LARGE
            return bytes(framed)
        except orjson.JSONDecodeError as error:
            return bad_request(f"the body is not JSON: {error}")
        except (FieldError, EncodeError) as error:
            return bad_request(error)

    def without_json(self, body: bytes) -> Any:
        message, binding = self._from_url(), self.binding
        if binding.body is not None and binding.fill_body is None:
            http_body = descend(message, binding.body)
            http_body.content_type, http_body.data = self.content_type.decode(errors="replace"), body
            if self.unknown:
                captured = UnknownQueryParams()
                for name, value in self.unknown:
                    captured.key[name.decode(errors="replace")].values.append(value.decode(errors="replace"))
                url = f"type.googleapis.com/{captured.DESCRIPTOR.full_name}"
                http_body.extensions.add(type_url=url, value=captured.SerializeToString())
        return message

    def _from_url(self) -> Any:
        message = self.binding.request_class()
        for fields, value in self.values:
            try:
                self.reader.field(fields[-1])(descend(message, fields[:-1]), value.decode(), len(fields))
            except UnicodeDecodeError:
                raise FieldError("expected UTF-8", _name(fields)) from None
            except FieldError as error:
                raise error.inside(_name(fields)) from None
        return message

    def _with_json(self, document: Any, bound: Any) -> Any:
        """`bound` is the message as the URL alone makes it, if that says anything."""
        message, body, fill = self.binding.request_class(), self.binding.body, self.binding.fill_body
        assert body is not None and fill is not None
        if bound is not None:
            message.CopyFrom(bound)
        try:
            fill(descend(message, body[:-1]) if body else message, document, len(body))
        except FieldError as error:
            raise error.inside(_name(body)) from None
        if self.refuses_collisions:
            for fields in dict(self.values):
                if descend(message, fields) != descend(bound, fields):
                    raise FieldError("the URL and the body give different values", _name(fields))
        return message


def _name(fields: Fields) -> str:
    return ".".join(each.name for each in fields)


class RequestBody(WholeBody):
    def __init__(self, request: Request, limit: int) -> None:
        super().__init__(limit)
        self._request = request

    def convert(self, body: bytes) -> bytes | Reply:
        return self._request.messages(body, self._limit)


class Upload(Tap):
    """A client stream of `HttpBody`: each chunk is a message, and only the first has the other fields."""

    def __init__(self, request: Request) -> None:
        super().__init__()
        self._request = request
        self._has_begun = False

    def attach(self, call: Exchange) -> Reply | None:
        call.tap_request(self)
        return self.on_data(b"", True) if call.request_headers_only else None

    def on_data(self, data: bytes, end: bool) -> Reply | None:
        binding = self._request.binding
        if not self._has_begun:
            self._has_begun = True
            if isinstance(framed := self._request.messages(data, len(data)), Reply):
                return framed
        elif data:
            message = binding.request_class()
            descend(message, binding.body or ()).data = data
            framed = frame(message.SerializeToString())
        else:
            framed = b""
        self.send_data(framed, end)
        return None

    def on_trailers(self, trailers: object) -> Reply | None:
        return self.on_data(b"", True)
