"""Connect's JSON codec, for a method whose types are known."""

from weakref import WeakKeyDictionary

import orjson
from envoy.extensions.filters.http.grpc_json_transcoder.v3.transcoder_pb2 import GrpcJsonTranscoder
from google.protobuf import message_factory
from google.protobuf.message import DecodeError, EncodeError

from filters.cel.descriptor_sets import Schema
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.web.transcoder.printer import Printer, UnprintableError
from filters.web.transcoder.reader import FieldError, Reader

UNPRINTABLE = Reply.grpc(
    Status.INTERNAL, "the response cannot be written as JSON", reason="malformed_response"
)

_tables: WeakKeyDictionary[Schema, tuple[Reader, Printer]] = WeakKeyDictionary()


class JsonCodec:
    def __init__(self, schema: Schema, path: str) -> None:
        if schema not in _tables:
            _tables[schema] = Reader(schema.pool), Printer(schema.pool, GrpcJsonTranscoder.PrintOptions())
        reader, self._printer = _tables[schema]
        request, response = schema.inputs[path], schema.outputs[path]
        self._request_class, self._fill = message_factory.GetMessageClass(request), reader.message(request)
        self._response_class = message_factory.GetMessageClass(response)
        self._show = self._printer.message(response)

    def read_request(self, text: bytes) -> bytes | Reply:
        message = self._request_class()
        try:
            self._fill(message, orjson.loads(text), 0)
            return bytes(message.SerializeToString())
        except orjson.JSONDecodeError as error:
            cause = f"the message is not JSON: {error}"
        except (FieldError, EncodeError) as error:
            cause = str(error)
        return Reply.grpc(Status.INVALID_ARGUMENT, cause[:1000], reason="connect_bad_request")

    def write_response(self, data: bytes, is_compressed: bool) -> bytes | None:
        """None if it cannot be read. The backend was not offered compression."""
        try:
            if not is_compressed:
                return self._printer.text(self._show(self._response_class.FromString(data)))
        except (DecodeError, UnprintableError):
            pass
        return None
