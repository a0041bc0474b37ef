"""What a transport hands to the manager, in one form for every protocol, and what it gets back."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from envoy.service.discovery.v3.discovery_pb2 import DeltaDiscoveryResponse, DiscoveryResponse, Resource
from google.protobuf.any_pb2 import Any as Packed
from google.protobuf.message import DecodeError

from config.loading.document import Document
from config.loading.kinds import Key, Kind
from config.loading.xds_types import WILDCARD_KINDS, kind_of, name_in, path_of
from config.resources.sources import Server
from filters.core.base.status import Status
from filters.core.reading.errors import MAX_PROBLEMS, Problem

_WRAPPER = Resource.DESCRIPTOR.full_name
_RESOURCE_AT = re.compile(r"(?:^|: )resources\[(\d+)\]")


class Item(NamedTuple):
    data: bytes | None  # None in a heartbeat, which only renews the ttl
    version: str
    ttl: float | None = None
    position: int = 0


@dataclass(slots=True)
class Contents:
    """A decoded response."""

    kind: Kind
    version: str
    complete: bool = False  # whether it deletes the resources that it leaves out
    items: dict[str, Item] = field(default_factory=dict)
    removed: list[str] = field(default_factory=list)
    # Resources that are present but cannot be used, and mistakes that belong to no known name.
    broken: dict[str, list[Problem]] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)
    # Why the server itself could not send a resource.
    server_errors: dict[str, str] = field(default_factory=dict)
    document: Document[DiscoveryResponse] | None = None

    def locate(self, problem: Problem) -> Problem:
        """For a file, turns a path that starts at a resource's name into one with a line."""
        if self.document is None:
            return problem
        for name, item in self.items.items():
            if problem.path.startswith(start := path_of(Key(self.kind, name))):
                path = f"resources[{item.position}]{problem.path.removeprefix(start)}"
                return Problem(self.document.locate(Problem(path, "")).path, f"{problem.cause} (in {start})")
        return problem

    def spoil(self, problem: Problem) -> None:
        # What could not be read may be one of those that seem to be left out.
        self.complete = False
        if len(self.problems) < MAX_PROBLEMS:
            self.problems.append(problem)


@dataclass(frozen=True, slots=True)
class Verdict:
    version: str
    error: str  # empty for an ACK
    changed: bool  # whether the response brought anything new


@dataclass(frozen=True, slots=True, eq=False)
class Update:
    """`read` runs in the build thread. `answer` is called once, on the event loop."""

    server: Server
    kind: Kind
    read: Callable[[], Contents]
    answer: Callable[[Verdict], None]


class Receiver(Protocol):
    """What a transport needs from the manager."""

    def deliver(self, update: Update) -> None: ...

    def versions(self, server: Server, kind: Kind) -> Mapping[str, str]:
        """The version of each resource that is held from that server."""

    def connection_changed(self) -> None: ...


def read_response(response: DiscoveryResponse | DeltaDiscoveryResponse, kind: Kind) -> Contents:
    if isinstance(response, DeltaDiscoveryResponse):
        return _read_delta(response, kind)
    contents = _start(response, kind, response.version_info)
    contents.complete = kind in WILDCARD_KINDS and not contents.problems
    for at, packed in enumerate(response.resources):
        try:
            if packed.type_url.rpartition("/")[2] == _WRAPPER:
                _add_wrapped(contents, Resource.FromString(packed.value), at)
            else:
                _add(contents, packed, "", Item(None, contents.version, None, at))
        except DecodeError:
            contents.spoil(Problem(f"resources[{at}]", f"not a valid {_WRAPPER}"))
    # Servers send heartbeats only for the resources that have a ttl.
    if contents.items and all(item.data is None for item in contents.items.values()):
        contents.complete = False
    return contents


def _read_delta(response: DeltaDiscoveryResponse, kind: Kind) -> Contents:
    contents = _start(response, kind, response.system_version_info)
    if contents.problems:
        return contents
    for at, wrapper in enumerate(response.resources):
        _add_wrapped(contents, wrapper, at)
    for name in [*response.removed_resources, *(each.name for each in response.removed_resource_names)]:
        if name in contents.items:
            _break(contents, name, Problem("removed_resources", f"{name!r} is both sent and removed"))
        elif name not in contents.broken:
            contents.removed.append(name)
    return contents


def read_document(document: Document[DiscoveryResponse], kind: Kind) -> Contents:
    """From a file or from REST. A mistake costs only the resource that it is in."""
    contents = read_response(document.message, kind)
    contents.document = document
    contents.problems = [document.locate(problem) for problem in contents.problems]
    names = {item.position: name for name, item in contents.items.items()}
    for problem in document.problems:
        place = _RESOURCE_AT.search(problem.path)
        if place is None:
            contents.items.clear()
        if place is not None and int(place[1]) in names:
            _break(contents, names[int(place[1])], problem)
        else:
            contents.spoil(problem)
    if len(document.problems) >= MAX_PROBLEMS:
        # The list was cut short, so the others are not known to be whole.
        contents.items.clear()
        contents.complete = False
    return contents


def unreadable(kind: Kind, problems: tuple[Problem, ...]) -> Contents:
    return Contents(kind, "", problems=list(problems))


def _start(response: DiscoveryResponse | DeltaDiscoveryResponse, kind: Kind, version: str) -> Contents:
    contents = Contents(kind, version)
    if response.type_url and kind_of(response.type_url) is not kind:
        contents.spoil(Problem("type_url", f"expected {kind.type_url}, not {response.type_url!r}"))
    for error in response.resource_errors:
        code = error.error_detail.code
        status = Status(code) if 0 <= code < len(Status) else Status.UNKNOWN
        contents.server_errors[error.resource_name.name] = f"{status.name}: {error.error_detail.message}"
    return contents


def _add_wrapped(contents: Contents, wrapper: Resource, at: int) -> None:
    name = wrapper.name or wrapper.resource_name.name
    ttl = max(0.0, wrapper.ttl.seconds + wrapper.ttl.nanos / 1e9) if wrapper.HasField("ttl") else None
    item = Item(None, wrapper.version or contents.version, ttl, at)
    if wrapper.HasField("resource"):
        _add(contents, wrapper.resource, name, item)
    else:
        _keep(contents, name, item)


def _add(contents: Contents, packed: Packed, wrapper_name: str, item: Item) -> None:
    expected, data = contents.kind.value, packed.value
    try:
        name = name_in(data)
    except DecodeError:
        name, cause = "", f"not a valid {expected}"
    else:
        cause = f"it is named {name!r} inside" if wrapper_name and name != wrapper_name else ""
    if kind_of(packed.type_url) is not contents.kind:
        name, cause = "", f"expected {expected}, not {packed.type_url!r}"
    name = wrapper_name or name
    if not cause:
        _keep(contents, name, item._replace(data=data))
    elif name:
        _break(contents, name, Problem(f"resources[{item.position}]", f"{name!r}: {cause}"))
    else:
        contents.spoil(Problem(f"resources[{item.position}]", cause))


def _keep(contents: Contents, name: str, item: Item) -> None:
    if not name:
        contents.spoil(Problem(f"resources[{item.position}]", "a resource needs a name"))
    elif name in contents.items or name in contents.broken:
        _break(contents, name, Problem(f"resources[{item.position}]", f"{name!r} is sent more than once"))
    else:
        contents.items[name] = item


def _break(contents: Contents, name: str, problem: Problem) -> None:
    contents.items.pop(name, None)
    contents.broken.setdefault(name, []).append(problem)
