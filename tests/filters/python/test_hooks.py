import asyncio
import gc
import gzip
import textwrap
import warnings

import pytest

from filters.core.base.framing import frame
from filters.core.base.headers import Headers
from filters.core.chain.api import BuildContext, Environment
from filters.core.chain.chain import Chain
from filters.core.chain.recording import RecordedCall
from filters.python import state
from filters.python.registry import PythonRegistry
from filters.python.testing import FilterTester, HttpAnswer, SideCallError
from filters.registry import BUILT_IN
from tests.support.configs import extension, typed
from tests.support.fakes import FakeServices, build_filter, start_call
from tests.support.waiting import settle

CALL_HOOKS = {
    "on_request_headers": "call",
    "on_request_message": "call, message",
    "on_response_headers": "call",
    "on_response_message": "call, message",
    "on_response_trailers": "call",
}
both_kinds = pytest.mark.parametrize("kind", ["def", "async def"])


@pytest.fixture
def write(tmp_path):
    def write(text):
        path = tmp_path / "mine.py"
        path.write_text(textwrap.dedent(text))
        return path

    return write


def context_with(path):
    registry = PythonRegistry(BUILT_IN, [f"my.Filter={path}"])
    return BuildContext(Environment(FakeServices(), registry=registry), "main", "filter")


def config(**value):
    return typed("xds.type.v3.TypedStruct", type_url="my.Filter", value=value)


@both_kinds
@pytest.mark.parametrize("messages", [[b"a", b"b"], []])
def test_the_order_of_hooks_and_the_state_that_they_share(write, kind, messages):
    pause = "await __import__('asyncio').sleep(0.002)" if kind == "async def" else "pass"
    text = "".join(
        f"{kind} {hook}({parameters}):\n {pause}\n call.state.setdefault('seen', []).append('{hook[3:]}')\n"
        for hook, parameters in CALL_HOOKS.items()
    )
    tester = FilterTester(write(f"{text}{kind} on_done(call):\n {pause}\n call.shared.update(call.state)"))
    for _ in range(2):
        assert tester.call(messages=messages).messages == messages
    each = len(messages)
    assert tester.shared["seen"] == [
        *("request_headers", *["request_message"] * each),
        *("response_headers", *["response_message"] * each, "response_trailers"),
    ]


@both_kinds
@pytest.mark.parametrize("hook", CALL_HOOKS)
@pytest.mark.parametrize(
    ("statement", "status"),
    [
        ("call.deny('ABORTED', 'why: 100%', {'x-a': '1'})", "ABORTED"),
        ("return call.deny()", "PERMISSION_DENIED"),
        ("call.reply(401)", "UNAUTHENTICATED"),
        ("raise KeyError('secret')", "INTERNAL"),
        ("raise SystemExit", "INTERNAL"),
        ("return False", "INTERNAL"),
        ("return 'text'", "INTERNAL"),
        ("call.deny('OK')", "INTERNAL"),
        ("call.deny('permission denied')", "INTERNAL"),
    ],
)
def test_every_hook_can_end_the_call_and_the_last_hook_still_runs(write, kind, hook, statement, status):
    done = "def on_done(call):\n call.count(call.status)"
    tester = FilterTester(write(f"{kind} {hook}({CALL_HOOKS[hook]}):\n {statement}\n{done}"))
    result = tester.call(messages=[b"a"])
    assert (result.status, tester.counts) == (status, {status: 1})
    assert (result.error is not None) == (status == "INTERNAL")
    assert result.backend_messages == ([] if "request" in hook else [b"a"])
    assert result.messages == ([b"a"] if "trailers" in hook else [])
    assert "secret" not in result.details
    if status == "ABORTED":
        assert (result.details, result.trailers["x-a"]) == ("why: 100%", "1")


@both_kinds
def test_messages_can_be_kept_replaced_and_dropped_up_to_a_denial(write, kind):
    text = f"""
        {kind} on_request_message(call, message):
            return {{b"drop": call.DROP, b"empty": b"", b"edit": b"edited"}}.get(message)
        {kind} on_response_message(call, message):
            if message == b"stop":
                call.deny()
    """
    result = FilterTester(write(text)).call(messages=[b"keep", b"drop", b"empty", b"edit", b"stop", b"late"])
    assert result.backend_messages == [b"keep", b"", b"edited", b"stop", b"late"]
    assert (result.messages, result.status) == ([b"keep", b"", b"edited"], "PERMISSION_DENIED")


@pytest.mark.parametrize("content_type", ["application/grpc", "application/grpcx"])
async def test_neither_compression_nor_the_content_type_hides_a_message(write, content_type):
    path = write("def on_request_message(call, message):\n return message.upper()")
    headers = Headers.of({"content-type": content_type, "grpc-encoding": "gzip", "content-length": "99"})
    call = RecordedCall(Chain([("mine", build_filter(config(), context_with(path)))]), headers)
    call.run_request_hooks()
    call.on_request_data(frame(gzip.compress(b"abc"), True), True)
    assert (call.backend.body, "content-length" in call.backend.headers) == (frame(b"ABC"), False)


@pytest.mark.parametrize("backend_messages", [[b"a"], []])
def test_headers_and_trailers_can_be_changed(write, backend_messages):
    text = """
        def on_request_headers(call):
            headers = call.request_headers
            headers["X-Who"] = f"{call.client_identity} {call.client_address} {call.path} {call.status}"
            headers.add("x-many", "c")
            headers["x-count"] = str(len(headers.get_all("x-many")))
            del headers["x-secret"], headers["x-absent"]
            call.reroute()
        def on_response_headers(call):
            call.response_headers["x-early"] = "1"
        def on_response_trailers(call):
            call.response_trailers["x-was"] = call.status
            call.response_trailers["grpc-status"] = "5"
    """
    result = FilterTester(write(text)).call(
        "/a.B/C",
        [("x-many", "a"), ("x-many", "b"), ("x-secret", "s")],
        client_identity="spiffe://a",
        backend_messages=backend_messages,
        backend_status="DATA_LOSS",
    )
    assert {name: value for name, value in result.backend_headers.items() if name[:2] == "x-"} == {
        "x-who": "spiffe://a 127.0.0.1 /a.B/C None",
        "x-many": "a,b,c",
        "x-count": "3",
    }
    assert (result.headers["x-early"], result.trailers["x-was"]) == ("1", "DATA_LOSS")
    assert (result.status, result.rerouted) == ("NOT_FOUND", True)


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("call.request_headers['a'] = 'b\\r\\nc: d'", "control character"),
        ("call.request_headers['a'] = 1", "must be a str"),
        ("call.request_headers[':path'] = 'no slash'", "cannot be set"),
        ("call.request_headers[':status'] = '200'", "cannot be set"),
        ("del call.request_headers['host']", "cannot be removed"),
        ("call.settings['a'] = 1", "does not support item assignment"),
        ("call.reroute()", "only on_request_headers"),
        ("call.count('a b')", "cannot name a counter"),
        ("call.count('a', -1)", "only go up"),
        ("call.reply(100)", "from 200 to 599"),
    ],
)
def test_misuse_ends_the_call_and_says_why(write, statement, cause):
    result = FilterTester(write(f"def on_response_headers(call):\n {statement}")).call()
    assert result.status == "INTERNAL" and cause in str(result.error)


def test_side_calls(write):
    text = """
        async def on_request_headers(call):
            try:
                user = await call.grpc(call.path[1:], "/u.Users/Get", b"ann", headers={"k": "v"})
            except call.SideCallError as error:
                return call.deny(error.status, error.message)
            answer = await call.http("plans", "PUT", "/plan", user)
            plan = f"{answer.status} {answer.headers['Plan']} {answer.body.decode()}"
            call.request_headers["x-plan"] = plan
    """

    def refuse(*request):
        raise SideCallError("NOT_FOUND", "who?")

    servers = {
        "users": lambda method, headers, message: f"{method} {headers['k']} ".encode() + message,
        "plans": lambda method, path, headers, body: HttpAnswer(201, {"plan": method + path}, body),
        "strict": refuse,
    }
    tester = FilterTester(write(text), servers=servers)
    assert tester.call("/users").backend_headers["x-plan"] == "201 PUT/plan /u.Users/Get v ann"
    assert [tester.call(path).status for path in ("/strict", "/absent")] == ["NOT_FOUND", "UNAVAILABLE"]


@pytest.mark.parametrize("started", [False, True])
async def test_cancelling_a_call_ends_its_hook_and_its_side_call(write, started):
    text = """
        async def on_request_headers(call):
            await call.grpc("users", "/u.Users/Get", b"")
        def on_done(call):
            call.count(call.status)
    """
    context = context_with(write(text))
    mine = build_filter(config(), context)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call = start_call(mine)
        if started:
            await settle()
        call.finish()
        await settle()
        gc.collect()
    assert [stream.cancelled for stream in context.environment.services.streams] == [True] * started
    assert (context.metrics.total("matchgate_python_events_total", event="CANCELLED"), caught) == (1, [])


def test_hooks_that_a_file_lacks_cost_nothing(write):
    mine = build_filter(config(), context_with(write("def on_request_headers(call): pass")))
    chain, call = Chain([("mine", mine)]), start_call(mine)
    call.on_response_headers(Headers.of({":status": "200"}), False)
    assert (chain.response_hooks, chain.done_hooks, call.request_flow, call.response_flow) == (
        (),
        (),
        None,
        None,
    )


def test_shared_state_and_counters_outlast_a_swap(write):
    text = """
        def on_request_headers(call):
            call.shared["calls"] = call.shared.get("calls", 0) + 1
            call.request_headers["x-calls"] = str(call.shared["calls"])
    """
    context = context_with(write(text))
    start_call(build_filter(config(version=1), context))
    assert start_call(build_filter(config(version=2), context)).backend.headers["x-calls"] == "2"
    assert start_call(build_filter(config(), context.named("other"))).backend.headers["x-calls"] == "1"


def test_a_matcher_and_route_settings_reach_it_like_any_filter(write):
    path = write("def on_request_headers(call):\n call.deny(message=str(sorted(call.settings.items())))")
    header = extension("h", "envoy.type.matcher.v3.HttpRequestHeaderMatchInput", header_name="x-skip")
    skip = extension("s", "envoy.extensions.filters.common.matcher.action.v3.SkipFilter")
    wrapped = typed(
        "envoy.extensions.common.matching.v3.ExtensionWithMatcher",
        extension_config={"name": "mine", "typed_config": config(a=1, b=1, c=1)},
        xds_matcher={
            "matcher_tree": {"input": header, "exact_match_map": {"map": {"yes": {"action": skip}}}}
        },
    )
    mine = build_filter(wrapped, context_with(path), [config(b=2, c=2), config(c=3)])
    assert start_call(mine).local_reply.body == b"[('a', 1), ('b', 2), ('c', 3)]"
    assert start_call(mine, headers={"x-skip": "yes"}).backend.headers is not None


def test_counters_are_bounded_and_errors_do_not_flood_the_log(write, monkeypatch, caplog):
    monkeypatch.setattr(state, "MAX_COUNTERS", 2)
    tester = FilterTester(write("def on_request_headers(call):\n call.count(call.path[1:])\n 1 / 0"))
    for name in "abcda":
        tester.call(f"/{name}")
    assert tester.counts == {"a": 2, "b": 1, "other": 2}
    assert len(caplog.records) == 1 and 'mine.py", line 3' in caplog.text


async def test_last_hooks_that_never_end_are_bounded(write, monkeypatch):
    monkeypatch.setattr(state, "MAX_UNFINISHED_DONE_HOOKS", 3)
    path = write("import asyncio\nasync def on_done(call):\n await asyncio.Event().wait()")
    mine = build_filter(config(), context_with(path))
    for _ in range(10):
        start_call(mine).finish()
    await settle()
    assert len(asyncio.all_tasks()) == 1 + 3
