"""The CPU that message policy adds to a call, without sockets.

Run as `python -m loadtest.benchmarks.message_policy`.
"""

import base64
import gzip
import time

from google.protobuf import text_format
from google.protobuf.descriptor_pb2 import FileDescriptorSet

from filters.chain import Chain
from filters.context import BuildContext, Environment
from filters.errors import Where
from filters.framing import frame
from filters.headers import Headers
from filters.message_policy.filter import FILTER_TYPE
from filters.offline import OfflineServices
from filters.recording import RecordedCall

CREATE = "/shop.Orders/Create"
_CALLS, _ROUNDS = 2000, 7
_FILES = """
file {
  name: "shop.proto" package: "shop" syntax: "proto3"
  message_type {
    name: "Order"
    field { name: "quantity" number: 1 type: TYPE_INT32 }
    field { name: "note" number: 2 type: TYPE_STRING }
  }
  service { name: "Orders" method { name: "Create" input_type: ".shop.Order" output_type: ".shop.Order" } }
}
"""


def _chain() -> Chain:
    files = text_format.Parse(_FILES, FileDescriptorSet()).SerializeToString()
    config = {
        "descriptor_set_base64": base64.b64encode(files).decode(),
        "rules": [{"method": CREATE, "deny_if": "message.quantity > 100"}],
    }
    return Chain(
        [("policy", FILTER_TYPE.build(config, Where(), BuildContext(Environment(OfflineServices()))))]
    )


def _microseconds(chain: Chain, path: str, body: bytes) -> float:
    fields = {":method": "POST", ":path": path, "content-type": "application/grpc", "grpc-encoding": "gzip"}
    headers, rounds = Headers.of(fields), []
    for _ in range(_ROUNDS):
        start = time.process_time()
        for _ in range(_CALLS):
            call = RecordedCall(chain, headers)
            call.run_request_hooks()
            call.on_request_data(body, True)
            call.finish()
        rounds.append(time.process_time() - start)
        if call.backend.body != body:
            raise RuntimeError("the messages did not all reach the backend")
    return min(rounds) / _CALLS * 1e6


def main() -> None:
    small = b"\x08\x05\x12\x60" + b"n" * 96
    large = b"\x08\x05\x12\x80\x80\x04" + b"n" * 65536
    chain = _chain()
    print("Added CPU per call, with the rule message.quantity > 100 (no target is set)")
    for what, path, body in (
        ("a method without rules", "/shop.Orders/List", frame(small)),
        ("one message of 100 bytes", CREATE, frame(small)),
        ("the same in gzip", CREATE, frame(gzip.compress(small), True)),
        ("100 messages of 100 bytes", CREATE, frame(small) * 100),
        ("one message of 64 KiB", CREATE, frame(large)),
    ):
        print(f"{_microseconds(chain, path, body) - _microseconds(Chain(), path, body):8.2f} µs  {what}")


if __name__ == "__main__":
    main()
