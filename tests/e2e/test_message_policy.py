import base64
import re
import time

import grpc
import pytest
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorSet

from filters.core.base.framing import frame
from tests.support import configs, plain_http2
from tests.support.admin import fetch_json
from tests.support.backend import EchoBackend, OpenStream, channel_to, unary
from tests.support.examples import EXAMPLES, load_example
from tests.support.processes import matchgate, run_matchgate
from tests.support.shop import CREATE, FILES, IMPORT, bare_policy, deny, order, policy, rate
from tests.support.waiting import free_port, wait_until

CAP = 3_000_000  # more than a stream's window
GOOD, BAD = order(quantity=100), order(quantity=101)


class Rig:
    """The example on one port. On the other a policy with a cap, and a route for each way to limit a rate."""

    def __init__(self, backend):
        self.backend, self.example_port, self.port = backend, free_port(), free_port()
        self.config = load_example("message_policy", {10000: self.example_port, 50051: backend.port})
        self.admin = free_port()
        self.config["admin"] = {"address": configs.address(self.admin)}
        rules = [deny("message.quantity > 100", method, status="OUT_OF_RANGE") for method in (CREATE, IMPORT)]
        routes = []
        for name, rule in (("slow", rate(50, burst=1)), ("end", rate(0.001, burst=2, on_excess="END"))):
            routes.append(configs.route(typed_per_filter_config={"policy": bare_policy(rules=[rule])}))
            routes[-1]["match"]["headers"] = [{"name": name, "present_match": True}]
        filter = {"name": "policy", "typed_config": policy(*rules, max_message_bytes=CAP)}
        listener = configs.listener(self.port, [filter], [*routes, configs.route()], name="second")
        self.config["static_resources"]["listeners"].append(listener)

    def raw(self, chunks, path=IMPORT):
        """The status and the body of the response to these DATA frames."""
        start = [(":method", "POST"), (":scheme", "http"), (":path", path), (":authority", "shop")]
        headers = [*start, ("content-type", "application/grpc"), ("te", "trailers")]
        response = plain_http2.request(self.port, headers, chunks)
        return int(dict(response.trailers or response.headers)["grpc-status"]), response.body

    def backend_saw(self, message):
        return any(message in call.messages for call in self.backend.calls)


@pytest.fixture(scope="module")
def rig():
    with EchoBackend() as backend:
        rig = Rig(backend)
        with run_matchgate(rig.config) as proxy, channel_to(rig.port) as rig.channel:
            yield rig
            assert "Traceback" not in proxy.log


def test_a_bad_third_message_ends_the_stream_unseen(rig):
    stream = OpenStream(rig.channel, IMPORT)
    assert stream.echoes(order(quantity=1))
    assert stream.echoes(order(quantity=2))
    seen = next(call for call in rig.backend.calls if order(quantity=2) in call.messages)
    stream.send(BAD)
    assert stream.finish() == "OUT_OF_RANGE"
    wait_until(seen.ended.is_set)
    assert seen.messages == [order(quantity=1), order(quantity=2)]


@pytest.mark.parametrize("message", [{"quantity": 101}, '{"quantity": 101}'])
def test_the_admin_server_explains_a_message(rig, message):
    answer = fetch_json(rig.admin, "/explain", {"path": CREATE, "listener": "second", "message": message})
    assert answer["result"]["status"] == "OUT_OF_RANGE"


def test_a_message_split_over_many_frames(rig):
    def byte_by_byte(message):
        return [bytes([byte]) for byte in frame(message)]

    good, bad = (order(sku="s" * 200, quantity=quantity) for quantity in (100, 101))
    assert rig.raw(byte_by_byte(good)) == (0, frame(good))
    assert rig.raw(byte_by_byte(bad)) == (11, b"")
    assert not rig.backend_saw(bad)


def test_many_messages_in_one_frame(rig):
    assert rig.raw([frame(GOOD) * 600]) == (0, frame(GOOD) * 600)
    assert rig.raw([frame(GOOD) * 300 + frame(BAD) + frame(order(sku="after"))])[0] == 11
    assert not rig.backend_saw(BAD)
    assert not rig.backend_saw(order(sku="after"))


@pytest.mark.parametrize("compression", [grpc.Compression.Gzip, grpc.Compression.Deflate])
def test_compressed_messages(rig, compression):
    def outcome(message):
        try:
            return rig.channel.unary_unary(CREATE)(message, compression=compression, timeout=60)
        except grpc.RpcError as error:
            return error.code().name, error.details()

    good, bad = (order(sku="s" * 50_000, quantity=quantity) for quantity in (100, 101))
    assert outcome(good) == good
    assert outcome(bad) == ("OUT_OF_RANGE", "the message is denied by policy")
    over = "RESOURCE_EXHAUSTED", f"a message inflates to over the limit of {CAP} bytes"
    assert outcome(order(sku="s" * CAP)) == over


def test_a_message_up_to_the_cap_passes_and_one_past_it_does_not(rig):
    largest, too_large = order(sku="s" * (CAP - 5)), order(sku="s" * (CAP - 4))
    assert len(largest) == CAP
    assert unary(rig.channel, CREATE, largest).reply == largest
    assert unary(rig.channel, CREATE, too_large).status == "RESOURCE_EXHAUSTED"
    assert unary(rig.channel, "/shop.Other/Create", too_large).status == "OK"


def test_a_stream_cut_in_mid_message_is_an_error(rig):
    assert rig.raw([frame(GOOD)[:-1]]) == (13, b"")


def test_a_stream_is_slowed(rig):
    stream, start = OpenStream(rig.channel, IMPORT, {"slow": "1"}), time.monotonic()
    for _ in range(11):
        stream.send(GOOD)
    assert [stream.receive() for _ in range(11)] == [GOOD] * 11
    assert time.monotonic() - start > 0.18  # load can only make it longer
    assert stream.finish() == "OK"


def test_a_stream_is_ended(rig):
    stream = OpenStream(rig.channel, IMPORT, {"end": "1"})
    assert stream.echoes(GOOD)
    assert stream.echoes(GOOD)
    stream.send(GOOD)
    assert stream.finish() == "RESOURCE_EXHAUSTED"


def test_the_example(rig):
    staff = order(sku="staff-mug")
    with channel_to(rig.example_port) as channel:
        statuses = [unary(channel, CREATE, message).status for message in (GOOD, BAD, staff)]
        assert statuses == ["OK", "OUT_OF_RANGE", "PERMISSION_DENIED"]
        assert unary(channel, CREATE, staff, {"x-staff-id": "7"}).status == "OK"
        assert [unary(channel, IMPORT, message).status for message in (GOOD, BAD)] == ["OK", "OUT_OF_RANGE"]


def test_explain_takes_the_examples_message_as_json():
    result = matchgate(
        "explain", "-c", EXAMPLES / "message_policy.yaml", CREATE, "--message", '{"quantity": 500}'
    )
    assert "deny if message.quantity > 100: true" in result.stdout
    assert "result: filter order-limits ends the call; reply OUT_OF_RANGE" in result.stdout


def test_the_examples_descriptor_set_says_what_its_proto_file_says():
    listener = load_example("message_policy", {10000: 1, 50051: 2})["static_resources"]["listeners"][0]
    filter = listener["filter_chains"][0]["filters"][0]["typed_config"]["http_filters"][0]
    (file,) = FileDescriptorSet.FromString(
        base64.b64decode(filter["typed_config"]["value"]["descriptor_set_base64"])
    ).file
    text = f'syntax = "{file.syntax}"; package {file.package};'
    for message in file.message_type:
        kinds = [FieldDescriptorProto.Type.Name(field.type)[5:].lower() for field in message.field]
        fields = "".join(f"{k} {f.name} = {f.number};" for k, f in zip(kinds, message.field, strict=True))
        text += f"message {message.name} {{{fields}}}"
    for service in file.service:
        methods = "".join(
            f"rpc {m.name}({'stream' * m.client_streaming} {m.input_type}) returns ({m.output_type});"
            for m in service.method
        )
        text += f"service {service.name} {{{methods.replace('.shop.', '')}}}"
    assert re.sub(r"\s", "", text) == re.sub(r"//.*|\s", "", (EXAMPLES / file.name).read_text())


@pytest.mark.parametrize(("concurrency", "on_route"), [("1", True), ("2", False)])
def test_a_descriptor_set_is_read_again_when_it_changes(backend, tmp_path, concurrency, on_route):
    def number_quantity(number):
        files = FileDescriptorSet()
        files.CopyFrom(FILES)
        files.file[1].message_type[0].field[1].number = number
        (tmp_path / "shop.pb").write_bytes(files.SerializeToString())

    number_quantity(20)
    port, config = free_port(), bare_policy(descriptor_set="shop.pb", rules=[deny("message.quantity > 100")])
    routes = [configs.route(typed_per_filter_config={"policy": config} if on_route else {})]
    filter = {"name": "policy", "typed_config": bare_policy() if on_route else config}
    listener = configs.listener(port, [filter], routes)
    bootstrap = configs.bootstrap([listener], [configs.cluster("backend", backend.port)])
    with (
        run_matchgate(bootstrap, "--concurrency", concurrency, cwd=tmp_path) as proxy,
        channel_to(port) as channel,
    ):
        assert unary(channel, CREATE, BAD).status == "OK"
        number_quantity(2)
        wait_until(lambda: unary(channel, CREATE, BAD).status == "PERMISSION_DENIED")
        (tmp_path / "shop.pb").unlink()
        wait_until(lambda: "starts at the working directory; the last good one stays" in proxy.log)
        assert [unary(channel, CREATE, each).status for each in (GOOD, BAD)] == ["OK", "PERMISSION_DENIED"]
