"""Runs a file's hooks as a filter. A hook that the file lacks has no counterpart here, and costs nothing."""

import inspect
from asyncio import CancelledError
from collections.abc import Awaitable, Callable, Generator, Mapping
from functools import partial
from typing import Any

from filters.core.base.call import Call as CallData
from filters.core.base.call import is_grpc_content_type
from filters.core.base.headers import Headers
from filters.core.base.status import Status
from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings, Step
from filters.core.chain.body import Tap
from filters.core.chain.exchange import FILTER_FAILED, Exchange
from filters.core.chain.message_tap import DROP, MessageTap
from filters.core.reading.errors import Where
from filters.python.call import Call
from filters.python.settings import complete, read_values
from filters.python.source import Source
from filters.python.state import FilterState

# A converted call may be in JSON, which a hook that expects protobuf would misread.
_PROTOBUF = ("application/grpc", "application/grpc+proto")
_NOT_PROTOBUF = Reply(
    415, b"this method takes only protobuf messages", "python_not_protobuf", Status.UNIMPLEMENTED
)


class _Hook:
    """Calls a user's function. Whatever goes wrong in it becomes a reply with INTERNAL."""

    __slots__ = ("_filter_state", "_function", "_is_async", "_name")

    def __init__(self, name: str, function: Callable[..., Any], filter_state: FilterState) -> None:
        self._name = name
        self._function = function
        self._filter_state = filter_state
        self._is_async = inspect.iscoroutinefunction(function)

    def run(self, call: Call, *message: bytes) -> Any:
        """A verdict, or for a message hook a `MessageTap` outcome."""
        if self._is_async:
            return self._wait(partial(self._function, call, *message), bool(message))
        call._in_plain_hook = True
        try:
            result = self._function(call, *message)
        except (Exception, SystemExit, CancelledError) as error:
            return self._failed(error)
        finally:
            call._in_plain_hook = False
            reply, call._reply = call._reply, None
        if reply is not None or result is None:
            return reply
        if inspect.isawaitable(result):
            return self._wait(lambda: result, bool(message))
        return self._checked(result, bool(message))

    async def _wait(self, start: Callable[[], Awaitable[Any]], has_message: bool) -> Any:
        try:
            result = await start()
        except (Exception, SystemExit) as error:
            return self._failed(error)
        return None if result is None else self._checked(result, has_message)

    def _checked(self, result: object, has_message: bool) -> Any:
        if has_message and (isinstance(result, bytes) or result is DROP):
            return result
        allowed = "bytes, call.DROP or None" if has_message else "None; use call.deny to end a call"
        return self._failed(TypeError(f"{self._name} returned {type(result).__name__}, not {allowed}"))

    def _failed(self, error: BaseException) -> Reply:
        self._filter_state.report(self._name, error)
        return FILTER_FAILED


class _TrailersTap(Tap):
    __slots__ = ("_call", "_hook")

    def __init__(self, hook: _Hook, call: Call) -> None:
        super().__init__()
        self._hook = hook
        self._call = call

    def on_trailers(self, trailers: Headers) -> Verdict:
        self._call._trailers = trailers
        return _then(self._hook.run(self._call), partial(self.send_trailers, trailers))


class _Runner:
    """The hooks of one file, with the settings of one route."""

    def __init__(self, source: Source, filter_state: FilterState, settings: Mapping[str, Any]) -> None:
        self._filter_state = filter_state
        self._settings = settings
        hooks = {name: _Hook(name, function, filter_state) for name, function in source.hooks.items()}
        self._request_headers = hooks.get("on_request_headers")
        self._request_message = hooks.get("on_request_message")
        self._response_headers = hooks.get("on_response_headers")
        self._response_message = hooks.get("on_response_message")
        self._response_trailers = hooks.get("on_response_trailers")
        self._done = hooks.get("on_done")

    def hooks_in_use(self) -> dict[str, Callable[[Exchange], Verdict]]:
        hooks: dict[str, Callable[[Exchange], Verdict]] = {}
        if self._request_headers or self._request_message:
            hooks["on_request_headers"] = self._on_request
        if self._response_headers or self._response_message or self._response_trailers:
            hooks["on_response_headers"] = self._on_response
        if self._done:
            hooks["on_done"] = partial(self._on_done, self._done)
        return hooks

    def _call_of(self, exchange: Exchange) -> Call:
        state = exchange.state
        call = state.get(self)
        if call is None:
            call = state[self] = Call(exchange, self._filter_state, self._settings)
        return call

    def _on_request(self, exchange: Exchange) -> Verdict:
        call = self._call_of(exchange)
        if self._request_headers is None:
            return self._after_request_headers(call)
        call._can_reroute = True
        verdict = self._request_headers.run(call)
        if verdict is None:
            return self._after_request_headers(call)
        return _then(verdict, partial(self._after_request_headers, call))

    def _after_request_headers(self, call: Call) -> Verdict:
        """Only now is the body tapped, so that no message hook runs before the headers hook is done."""
        call._can_reroute = False
        exchange = call._exchange
        # Whatever the content-type says: the client chose it, and a backend may not mind it.
        if self._request_message is not None and not exchange.request_headers_only:
            if exchange.converted_from and exchange.request_headers.get("content-type") not in _PROTOBUF:
                return _NOT_PROTOBUF
            exchange.tap_request(_message_tap(exchange.request_headers, self._request_message, call))
        return None

    def _on_response(self, exchange: Exchange) -> Verdict:
        call, headers = self._call_of(exchange), exchange.response_headers
        assert headers is not None
        verdict = None if self._response_headers is None else self._response_headers.run(call)
        return _then(verdict, partial(self._after_response_headers, call, headers))

    def _after_response_headers(self, call: Call, headers: Headers) -> Verdict:
        exchange, on_trailers = call._exchange, self._response_trailers
        if exchange.finished or exchange.response_headers is not headers:
            return None
        if exchange.response_headers_only:
            verdict: Verdict = None if on_trailers is None else on_trailers.run(call)
            return verdict
        if self._response_message and is_grpc_content_type(headers.index.get(b"content-type", b"")):
            exchange.tap_response(_message_tap(headers, self._response_message, call))
        if on_trailers is not None:
            exchange.tap_response(_TrailersTap(on_trailers, call))
        return None

    def _on_done(self, hook: _Hook, exchange: Exchange) -> None:
        if inspect.isawaitable(work := hook.run(self._call_of(exchange))):
            self._filter_state.finish_later(work)


def _message_tap(headers: Headers, hook: _Hook, call: Call) -> MessageTap:
    headers.remove(b"content-length")
    return MessageTap(headers, partial(hook.run, call))


def _then(verdict: Verdict, go_on: Callable[[], Verdict]) -> Verdict:
    """Runs `go_on` once `verdict` has turned out to be None."""
    if verdict is None:
        return go_on()
    if isinstance(verdict, Reply):
        return verdict
    return _Sequel(verdict, go_on)


class _Sequel:
    """Unlike a coroutine, this closes what it waits for even if the call ends before it has started."""

    __slots__ = ("_go_on", "_pause")

    def __init__(self, pause: Any, go_on: Callable[[], Verdict]) -> None:
        self._pause = pause
        self._go_on = go_on

    def __await__(self) -> Generator[Any, None, Reply | None]:
        verdict = (yield from self._pause.__await__()) or self._go_on()
        if verdict is None or isinstance(verdict, Reply):
            return verdict
        return (yield from verdict.__await__())

    def __del__(self) -> None:
        self._pause.close()


class PythonFilter(Filter):
    def __init__(
        self, source: Source, filter_state: FilterState, values: dict[str, Any], where: Where
    ) -> None:
        self._source = source
        self._filter_state = filter_state
        self._values = values
        vars(self).update(_Runner(source, filter_state, complete(source, values, where)).hooks_in_use())

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter:
        """A route's settings replace the filter's key by key."""
        values = dict(self._values)
        for override in route.overrides:
            if override.type_name != self._source.name:
                raise override.where.error(f"the filter of this name takes {self._source.name}")
            values.update(read_values(self._source, override.as_type(dict), override.where))
        if not route.overrides:
            return self
        _renew_at_reload(self._source, context)
        return PythonFilter(self._source, self._filter_state, values, route.overrides[-1].where)

    def explain(self, call: CallData) -> list[Step]:
        """The hooks are not run: they may count, keep state or call a server."""
        return self.describe()

    def describe(self) -> list[Step]:
        source = self._source
        facts = {"type": source.name, "file": source.file, "hooks": list(source.hooks)}
        return [Step("python", f"the hooks in {source.file} decide: {', '.join(source.hooks)}", facts)]


def _renew_at_reload(source: Source, context: BuildContext) -> None:
    if "on_settings" in source.hooks:
        context.needs.renew_at(context.environment.reloads)


def state_of(source: Source, context: BuildContext) -> FilterState:
    key = (FilterState, source.name, context.listener, context.filter)
    return context.shared(key, partial(FilterState, context))


def filter_type_of(source: Source) -> FilterType:
    def build(value: dict[str, Any], where: Where, context: BuildContext) -> Filter:
        _renew_at_reload(source, context)
        return PythonFilter(source, state_of(source, context), read_values(source, value, where), where)

    return FilterType(source.name, source.name, build, route_configs=(source.name,))
