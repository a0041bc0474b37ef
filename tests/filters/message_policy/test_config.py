import os

import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorSet

from filters.core.base.framing import frame
from filters.core.base.status import Status
from filters.core.reading.errors import ConfigError
from tests.support.fakes import build_filter, start_call
from tests.support.shop import CREATE, FILES, bare_policy, deny, encoded, order, policy, rate


def problems(config, overrides=()):
    with pytest.raises(ConfigError) as caught:
        build_filter(config, overrides=overrides)
    return [str(problem).removeprefix("typed_config.value") for problem in caught.value.problems]


def status_for(filter, **fields):
    call = start_call(filter, path=CREATE)
    call.on_request_data(frame(order(**fields)), True)
    return call.local_reply.status if call.local_reply else Status.OK


def with_files(*files):
    return bare_policy(descriptor_set_base64=encoded(FileDescriptorSet(file=files)))


BAD_CONFIGS = [
    (policy(rule=[]), ".rule: unknown key; did you mean 'rules'?"),
    (policy({"method": CREATE, "denyif": "true"}), ".rules[0].denyif: unknown key; did you mean 'deny_if'?"),
    (
        policy(deny("message.quantty > 1")),
        "deny_if: shop.Order has no field 'quantty'; did you mean 'quantity'?",
    ),
    (policy(deny("message.sku > 1")), "deny_if: no overload of '>' takes (string, int)"),
    (policy(deny("message.sku")), "deny_if: the expression must give a bool"),
    (
        policy(deny("message.speed == Speed.EXPRES")),
        "shop.Order.Speed has no value 'EXPRES'; did you mean 'EXPRESS'?",
    ),
    (policy(deny("message.tags.exists(t, t == 'a')")), "not allowed without --cel-unrestricted"),
    (policy(deny(5)), "deny_if: expected a CEL expression"),
    (
        policy(deny("true", "/shop.Orders/Creat")),
        "has no method '/shop.Orders/Creat'; did you mean '/shop.Orders/Create'?",
    ),
    (policy(deny("true", "shop.Orders.Create")), "method: a method is required, as /package.Service/Method"),
    (policy({"deny_if": "true"}), "method: a method is required"),
    (policy({"method": CREATE}), "rules[0]: a rule needs exactly one of"),
    (policy(deny("true", max_messages_per_second=1)), "rules[0]: a rule needs exactly one of"),
    (policy(deny("true", status="out_of_range")), "did you mean 'OUT_OF_RANGE'?"),
    (policy(deny("true", status="OK")), "status: expected the name of a gRPC status other than OK"),
    (policy(deny("true", status=[])), "status: expected the name"),
    (policy(deny("true", burst=1)), "burst: this goes only with max_messages_per_second"),
    (policy(rate(0)), "max_messages_per_second: expected a number of at least"),
    (policy(rate(True)), "max_messages_per_second: expected a number"),
    (policy(rate(1, burst=1.5)), "burst: expected a whole number"),
    (policy(rate(1, on_excess="DROP")), "on_excess: expected SLOW or END"),
    (policy(rate(1, status="ABORTED")), "status: a stream that is slowed gets no status"),
    (policy("rule"), "rules[0]: expected a rule"),
    (policy(max_message_bytes=0), "max_message_bytes: expected a whole number from 1"),
    (policy(descriptor_set="a.pb"), "not both"),
    (bare_policy(rules={}), "rules: expected a list"),
    (bare_policy(rules=[deny("true")]), "deny_if needs descriptor_set"),
    (bare_policy(descriptor_set=1), "descriptor_set: expected a string"),
    (bare_policy(descriptor_set="absent.pb"), "descriptor_set: there is no file"),
    (bare_policy(descriptor_set="a\0b"), "descriptor_set: there is no file"),
    (bare_policy(descriptor_set=__file__), "descriptor_set: this is not a descriptor set"),
    (bare_policy(descriptor_set_base64="é?"), "descriptor_set_base64: this is not base64"),
    (
        with_files(FILES.file[0]),
        "lacks 'order.proto', which it imports; make it with protoc --include_imports",
    ),
    (with_files({"name": "a", "dependency": ["a"]}), "import each other in a cycle"),
    (with_files({"name": "a", "message_type": [{"name": "not a name"}]}), "'a' is not valid"),
]


@pytest.mark.parametrize(("config", "said"), BAD_CONFIGS, ids=[said[:50] for _, said in BAD_CONFIGS])
def test_a_mistake_is_named_with_its_place(config, said):
    (problem,) = problems(config)
    assert said in problem


def test_all_mistakes_are_reported_at_once():
    found = problems(policy(deny("nope"), deny("true"), rate(-1), extra=1))
    assert [problem.partition(":")[0] for problem in found] == [
        ".extra",
        ".rules[0].deny_if",
        ".rules[2].max_messages_per_second",
    ]


def test_a_descriptor_set_is_found_from_the_working_directory(tmp_path, monkeypatch):
    (tmp_path / "shop.pb").write_bytes(FILES.SerializeToString())
    os.mkfifo(tmp_path / "pipe")
    monkeypatch.chdir(tmp_path)
    filter = build_filter(bare_policy(descriptor_set="shop.pb", rules=[deny("message.quantity > 100")]))
    assert (status_for(filter, quantity=100), status_for(filter, quantity=101)) == (
        0,
        Status.PERMISSION_DENIED,
    )
    assert "there is no file" in problems(bare_policy(descriptor_set="pipe"))[0]


def test_a_route_replaces_the_keys_that_it_sets():
    base = policy(deny("message.quantity > 100"))
    stricter = bare_policy(rules=[deny("message.quantity > 5", status="ABORTED")])
    filter = build_filter(base, overrides=[stricter, bare_policy(max_message_bytes=10)])
    assert status_for(filter, quantity=5) == Status.OK
    assert status_for(filter, quantity=6) == Status.ABORTED
    assert status_for(filter, sku="long enough") == Status.RESOURCE_EXHAUSTED
    assert build_filter(base, overrides=[stricter, bare_policy(rules=[])]) is None
    assert problems(base, [bare_policy(rules=[deny("nope")])])[0].startswith(
        "override[0].value.rules[0].deny_if"
    )


def test_rules_cannot_outlive_their_descriptor_set():
    (problem,) = problems(policy(deny("true")), [with_files(FILES.file[1])])
    assert "needs rules of its own" in problem
