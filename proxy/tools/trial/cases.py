"""The file of cases that `matchgate test` runs."""

# `key` makes a dataclass field.
# ruff: noqa: RUF009

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from google.protobuf import json_format, message_factory
from google.protobuf.message import Message
from google.protobuf.struct_pb2 import Struct

from config.loading.document import parse_tree, read_file
from config.loading.json_reader import JsonReader
from config.loading.scalars import ScalarError
from config.loading.tree import MAPPING, NULL, Node, shown
from config.report.explain import Request, RequestError, connect, find_listener, request_headers
from config.short.shapes import AnyMapping, ListOf, Record, Scalar, Source, Spot, Text, Verbatim, Written, key
from config.short.values import TEXT
from filters.core.base.status import Status
from filters.core.reading.errors import ConfigError, Where, did_you_mean
from proxy.tools.trial.bench import Bench

MAX_TIMES = 1_000_000
_SERVERS = ("authz", "process", "ratelimit")


def status_named(text: str) -> Status | None:
    """Takes a number, and `PERMISSION_DENIED` or `PermissionDenied` in any case."""
    return _STATUSES.get(text.lower().replace("_", "").replace("-", "").replace(" ", ""))


_STATUSES = {text: each for each in Status for text in (each.name.lower().replace("_", ""), str(each.value))}
_STATUSES["canceled"] = Status.CANCELLED


def _status(text: Text, source: Source) -> Status:
    if (status := status_named(text)) is None:
        hint = did_you_mean(text.upper(), Status.__members__) or ", such as OK or PERMISSION_DENIED"
        raise ScalarError(f"{shown(text)} is not a gRPC status{hint}")
    return status


def _times(text: Text, source: Source) -> int:
    digits = text.strip().replace("_", "")
    if not (digits.isascii() and digits.isdigit() and len(digits) < 10 and 1 <= int(digits) <= MAX_TIMES):
        raise ScalarError(f"expected a whole number from 1 to {MAX_TIMES:,}, found {shown(text)}")
    return int(digits)


def _answer(text: Text, source: Source) -> bool:
    if text.strip().lower() not in ("allow", "deny"):
        raise ScalarError(f"expected allow or deny, found {shown(text)}")
    return text.strip().lower() == "allow"


_ANSWER = Scalar("allow or deny", _answer, {})


@dataclass(frozen=True, kw_only=True)
class _Written(Written):
    call: Text = key(TEXT, "It is the method, such as /shop.Orders/Create.")
    expect: Status = key(Scalar("a status", _status, {}), "It is the status, such as OK.")
    name: str = key(TEXT, "", "")
    headers: Verbatim | None = key(AnyMapping(), "", None)
    jwt: Verbatim | None = key(AnyMapping(), "", None)
    message: tuple[Verbatim, ...] = key(ListOf(AnyMapping()), "", ())
    times: int = key(Scalar("a number", _times, {}), "", 1)
    authz: bool | None = key(_ANSWER, "", None)
    process: bool | None = key(_ANSWER, "", None)
    ratelimit: bool | None = key(_ANSWER, "", None)
    host: str = key(TEXT, "", "localhost")
    client: str = key(TEXT, "", "127.0.0.1")
    peer: tuple[str, ...] = key(ListOf(TEXT), "", ())
    server_name: str = key(TEXT, "", "")
    listener: str | None = key(TEXT, "", None)
    backend: str = key(TEXT, "", "")


@dataclass(frozen=True, slots=True)
class Case:
    title: str  # with its file and line
    request: Request
    messages: list[Message]
    times: int
    allows: dict[str, bool]  # by kind of side server
    status: Status
    backend: str


def read_cases(path: Path, bench: Bench) -> list[Case]:
    """Raises ConfigError, with a line for each mistake."""
    tree = parse_tree(read_file(path), str(path))
    source, root = Source(str(path), tree, path.parent), tree.documents[0]
    written = ListOf(Record(_Written)).read(source, root, Spot("", tree.lines[root]))
    cases = [_case(each, source, bench) for each in written or ()]
    if source.errors:
        raise ConfigError(*(problem for _, problem in sorted(source.errors, key=lambda found: found[0])))
    return cases


def _case(written: _Written, source: Source, bench: Bench) -> Case:
    call = written.call.strip()
    # As grpcurl does, it takes shop.Orders.Get too.
    method = "/" + (call.removeprefix("/") if "/" in call else "/".join(call.rsplit(".", 1)))
    headers = _headers(written.headers, source) if written.headers else []
    is_json = any(name.lower() == "content-type" and "/json" in value for name, value in headers)
    descriptor = bench.input_type(method) if written.message else None
    messages = _messages(written, descriptor or (Struct.DESCRIPTOR if is_json else None), source)
    request = Request(
        method,
        headers,
        written.listener and str(written.listener),
        str(written.host),
        str(written.client),
        str(written.server_name),
        tuple(map(str, written.peer)),
        _as_json(messages[-1]) if messages else None,
        claims=json.dumps(_claims(written.jwt, source)) if written.jwt else None,
    )
    try:
        request_headers(request, connect(find_listener(bench.snapshot, request.listener), request)[1])
    except RequestError as error:
        source.fail(written.spot, str(error))
    if written.backend and written.backend not in bench.clusters and not bench.bootstrap.has_dynamic_clusters:
        hint = did_you_mean(written.backend, bench.clusters)
        source.fail(written.spot_of("backend"), f"there is no backend {shown(written.backend)}{hint}")
    allows = {"process": written.authz is not False, "ratelimit": True}
    allows |= {kind: answer for kind in _SERVERS if (answer := getattr(written, kind)) is not None}
    title = f"{source.name}:{written.spot.line}: {written.name or method}"
    return Case(title, request, messages, written.times, allows, written.expect, str(written.backend))


def _headers(written: Verbatim, source: Source) -> list[tuple[str, str]]:
    """Each value is the text that was typed. A list gives a header several times."""
    tree, pairs = source.tree, []
    for name, values in tree.entries(written.node):
        spot = written.spot.at(tree.texts[name], tree.lines[name])
        for value in tree.items(values):
            if max(tree.kinds[name], tree.kinds[value]) >= MAPPING:
                source.fail(spot, tree.mismatch(value if tree.kinds[name] < MAPPING else name, "text"))
            else:
                pairs.append((tree.texts[name], "" if tree.kinds[value] == NULL else tree.texts[value]))
    return pairs


def _claims(written: Verbatim, source: Source) -> Any:
    claims = Struct()
    _fill(claims, written.node, written.spot, source)
    try:
        return _with_whole_numbers(json_format.MessageToDict(claims))
    except (json_format.Error, ValueError, RecursionError):
        source.fail(written.spot, "these claims cannot be written as JSON")
        return {}


def _with_whole_numbers(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _with_whole_numbers(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_with_whole_numbers, value))
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**63 else value


def _messages(written: _Written, descriptor: Any, source: Source) -> list[Message]:
    if descriptor is None:
        if any(source.tree.children(each.node) for each in written.message):
            source.fail(
                written.spot_of("message"), f"the config has no schema with the method {written.call}"
            )
        return []
    messages = [message_factory.GetMessageClass(descriptor)() for _ in written.message]
    for message, each in zip(messages, written.message, strict=True):
        _fill(message, each.node, each.spot, source)
    return messages


def _as_json(message: Any) -> str | None:
    try:
        return json_format.MessageToJson(message, descriptor_pool=message.DESCRIPTOR.file.pool)
    except (json_format.Error, TypeError, ValueError):
        return None


def _fill(message: Message, node: Node, spot: Spot, source: Source) -> None:
    reader = JsonReader(source.tree, node)
    reader.read(message)
    for line, problem in reader.problems:
        source.fail(Spot((Where(spot.path) / problem.path).path, line), problem.cause)
