import asyncio

import pytest
from google.protobuf.wrappers_pb2 import StringValue

from filters.core.base.call import Call
from filters.core.base.framing import frame
from filters.core.base.status import Status
from filters.core.chain.api import Filter
from filters.core.chain.explanation import final_reply
from filters.message_policy import filter as message_policy
from filters.message_policy import method
from tests.support.fakes import build_filter, grpc_headers, new_context, start_call
from tests.support.shop import CREATE, IMPORT, bare_policy, deny, order, policy, rate
from tests.support.waiting import until

TOO_MANY = policy(deny("message.quantity > 100", status="OUT_OF_RANGE"))


def send(filter, *messages, path=CREATE, headers=()):
    call = start_call(filter, path=path, headers=headers)
    call.on_request_data(b"".join(map(frame, messages)), True)
    return call


def packed(type_name, value):
    return {"type_url": f"type.googleapis.com/{type_name}", "value": value}


@pytest.mark.parametrize(
    ("condition", "denied", "allowed"),
    [
        ("message.quantity > 100", {"quantity": 101}, {"quantity": 100}),
        ("message.sku.matches('^é+$')", {"sku": "éé"}, {"sku": "e"}),
        ("'gift' in message.tags", {"tags": ["a", "gift"]}, {"tags": ["a"]}),
        ("size(message.tags) > 1", {"tags": ["a", "b"]}, {}),
        ("message.speed == Speed.EXPRESS", {"speed": 1}, {}),
        ("message.speed != shop.Order.Speed.NORMAL", {"speed": 7}, {}),
        ("!has(message.due) || message.due < request.time", {}, {"due": {"seconds": 2**35}}),
        ("'k' in message.notes && message.notes.k == ''", {"notes": {"k": ""}}, {"notes": {"j": ""}}),
        (
            "has(message.extra) && message.extra.quantity > 1",
            {"extra": packed("shop.Order", order(quantity=2))},
            {},
        ),
        ("message == Order{sku: 'a'}", {"sku": "a"}, {"sku": "a", "quantity": 1}),
        ("message.sku != request.headers['x-sku']", {"sku": "theirs"}, {"sku": "mine"}),
        ("message.parts.exists(p, p.quantity > 1)", {"parts": [{}, {"quantity": 2}]}, {"parts": [{}]}),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_a_rule_sees_the_message_and_the_request(condition, denied, allowed):
    filter = build_filter(policy(deny(condition)), new_context(cel_unrestricted="exists" in condition))
    call = send(filter, order(**allowed), order(**denied), headers={"x-sku": "mine"})
    assert call.local_reply.status == Status.PERMISSION_DENIED
    assert (call.backend.body, call.backend.ended) == (frame(order(**allowed)), False)


def test_a_well_known_input_type_is_its_cel_value():
    filter = build_filter(policy(deny("message == 'no'", "/shop.Orders/Find")))
    messages = [StringValue(value=text).SerializeToString() for text in ("yes", "no")]
    assert send(filter, *messages, path="/shop.Orders/Find").backend.body == frame(messages[0])


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("false", b"\xff\xff"),
        ("false", b"\x0a\x01\xff"),
        ("message.notes['absent'] == 'a'", b""),
        ("message.extra == 1", order(extra=packed("unknown.Type", b""))),
        ("message.extra == 1", order(extra=packed("shop.Order", b"\xff"))),
        ("message.due > request.time", order(due={"seconds": 2**62})),
    ],
    ids=range(6),
)
def test_a_message_that_cannot_be_judged_ends_the_call(condition, message):
    call = send(build_filter(policy(deny(condition))), message)
    assert (call.local_reply.status, call.backend.body) == (Status.INTERNAL, b"")


def test_the_first_rule_that_denies_decides_and_is_counted():
    context = new_context()
    rules = [deny("message.quantity > 9", status="ABORTED"), deny("10u / message.quantity < 5u")]
    filter = build_filter(policy(*rules), context)
    replies = [send(filter, order(quantity=quantity)).local_reply for quantity in (10, 3, 3, 0, 1)]
    assert [reply and reply.status.name for reply in replies] == [
        "ABORTED",
        *["PERMISSION_DENIED"] * 2,
        "INTERNAL",
        None,
    ]
    send(filter, b"\xff")
    total = context.metrics.total
    outcomes = ("allowed", "rejected", "unreadable")
    assert [total("matchgate_message_policy_messages_total", outcome=o) for o in outcomes] == [1, 4, 1]
    assert total("matchgate_message_policy_rule_hits_total", rule="rules[1]", outcome="denied") == 2
    assert [(step.facts["hits"], step.facts["errors"]) for step in filter.describe()[0].steps] == [
        (1, 0),
        (2, 1),
    ]


@pytest.mark.parametrize(
    "changes",
    [
        *(
            {"content-type": f"application/{kind}"}
            for kind in ("grpc+json", "grpc;json", "grpc-web", "json", "GRPC")
        ),
        {"content-encoding": "gzip"},
        {":method": "GET"},
        *(
            {":path": path}
            for path in (
                "/shop.orders/create",
                "/shop.Orders/Create/",
                "/shop.Orders/Create#x",
                "/shop.Orders/Create;x",
                "/shop.Orders/Create%3Fx",
                "/shop.Orders/Create%00",
                "//shop.Orders//Create",
                "shop.Orders/Create",
                "/x/../shop.Orders/./Create",
                "/%73hop.Orders%2FCreate?x",
                "/shop.Orders\\Create",
            )
        ),
    ],
    ids=str,
)
def test_a_call_that_could_be_read_another_way_is_refused(changes):
    def change(call):
        for name, value in changes.items():
            call.request_headers.set(name, value)

    filter, client = build_filter(TOO_MANY), Filter()
    client.on_request_headers = change
    for _ in range(2):
        call = start_call(client, filter, path=CREATE)
        assert (call.local_reply.reason, call.backend.headers) == ("message_policy_refused", None)


def test_a_query_string_hides_nothing():
    call = send(build_filter(TOO_MANY), order(quantity=101), path=f"{CREATE}?a=b")
    assert call.local_reply.status == Status.OUT_OF_RANGE


@pytest.mark.parametrize(
    "path", [IMPORT, "/shop.Orders/CREATE", "/shop.Orders/CreateMany", "/other.Service/Create"]
)
def test_other_methods_are_not_tapped(path):
    filter = build_filter(TOO_MANY)
    for _ in range(2):
        call = send(filter, b"not protobuf", path=path)
        assert (call.request_flow, call.backend.body) == (None, frame(b"not protobuf"))


def test_clients_cannot_grow_the_table_of_paths():
    filter = build_filter(TOO_MANY)
    for number in range(message_policy.MAX_REMEMBERED_PATHS + 5):
        start_call(filter, path=f"/a.B/C{number}")
    assert len(filter._unrelated) <= message_policy.MAX_REMEMBERED_PATHS


class Clock:
    def __init__(self, monkeypatch):
        self.now = 1e6
        monkeypatch.setattr(method, "monotonic", lambda: self.now)
        monkeypatch.setattr(method, "sleep", self.sleep)

    async def sleep(self, seconds):
        await asyncio.sleep(0)
        self.now += seconds


def test_a_stream_over_its_rate_is_ended_and_others_are_not(monkeypatch):
    clock = Clock(monkeypatch)
    filter = build_filter(bare_policy(rules=[rate(10, burst=3, on_excess="END")]))
    steady = start_call(filter, path=IMPORT)
    for _ in range(100):
        steady.on_request_data(frame(b"any bytes"), False)
        clock.now += 0.1
    clock.now += 1000
    hasty = send(filter, *[b""] * 4, path=IMPORT)
    assert (hasty.local_reply.status, hasty.backend.body) == (Status.RESOURCE_EXHAUSTED, frame(b"") * 3)
    steady.on_request_data(frame(b"") * 3, False)
    assert steady.local_reply is None
    steady.on_request_data(frame(b""), False)
    assert steady.local_reply.status == Status.RESOURCE_EXHAUSTED


async def test_a_stream_over_its_rate_is_slowed_and_loses_nothing(monkeypatch):
    clock = Clock(monkeypatch)
    messages = [order(quantity=number) for number in range(50)]
    call = send(build_filter(policy(rate(10))), *messages, path=IMPORT)
    assert call.backend.body == b"".join(map(frame, messages[:10]))
    await until(lambda: call.backend.ended)
    assert call.backend.body == b"".join(map(frame, messages))
    assert clock.now - 1e6 == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize(
    ("message", "status", "said"),
    [
        ('{"quantity": 101}', "OUT_OF_RANGE", "rule rules[0]: deny if message.quantity > 100: true"),
        ('{"notes": {"k": "w"}}', None, "the message is allowed"),
        ("{}", "INTERNAL", "error: no such key: 'k'"),
        ('{"quantty": 1}', "INTERNAL", 'has no field named "quantty"'),
        ("[1]", "INTERNAL", "the message is not a shop.Order"),
        ("5", "INTERNAL", "the message is not a shop.Order"),
        (None, None, "give a message as JSON"),
    ],
)
def test_explain_judges_a_message_given_as_json_and_counts_nothing(message, status, said):
    context = new_context()
    rules = [
        deny("message.quantity > 100", status="OUT_OF_RANGE"),
        deny("message.notes.k == 'v'"),
        rate(5, CREATE),
    ]
    filter, call = build_filter(policy(*rules), context), Call(grpc_headers(CREATE))
    if message is not None:
        call.state["explain.message"] = message
    steps = filter.explain(call)
    reply = final_reply(steps)
    assert (reply and reply.facts["status"]) == status
    assert said in "\n".join(step.text for step in steps)
    assert not any(sample.value for sample in context.metrics.samples())
