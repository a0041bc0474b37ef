"""The state of every resource and server, as JSON data."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

from config.loading.kinds import Key, Kind
from config.loading.xds_types import APIS, WILDCARD
from config.xds.replies import TypeStatus
from config.xds.store import Failure, Store
from config.xds.transport import Transport


def states(store: Store) -> Iterator[tuple[Key, str]]:
    # The build thread may be at work, and a copy of a dict is made in one step.
    wanted, failures, live, awaited = (
        dict(store.wanted),
        dict(store.failures),
        store.live,
        store.waits.awaited,
    )
    for key in dict.fromkeys([*wanted, *live, *failures, *store.waits.keys]):
        if key.kind not in APIS:
            continue
        if key in wanted:
            yield key, "live" if live.get(key) is wanted[key] else "warming"
        elif key in live:
            yield key, "removed"
        elif key in failures and failures[key].rejected:
            yield key, "rejected"
        elif key.name != WILDCARD:
            yield key, "requested" if key in awaited else "missing"


def describe_types(store: Store, types: Mapping[Kind, TypeStatus]) -> dict[str, Any]:
    described: dict[str, Any] = {}
    for kind, api in APIS.items():
        status = types.get(kind, TypeStatus())
        described[api.short_name] = {
            "type_url": kind.type_url,
            "version": status.version,
            "updated": _time(status.updated),
            "last_nack": describe_failure(status.last_nack),
            "resources": [],
        }
    for key, state in sorted(states(store), key=lambda pair: pair[0].name):
        live = store.live.get(key)
        entry = store.wanted.get(key) or live
        failure = store.failures.get(key)
        described[APIS[key.kind].short_name]["resources"].append(
            {
                "name": key.name,
                "state": state,
                "source": entry and (entry.server.name if entry.server else "bootstrap"),
                "version": entry and entry.version,
                "live_version": live and live.version,
                "updated": entry and _time(entry.received),
                "last_nack": describe_failure(failure) if failure and failure.rejected else None,
                "server_error": failure.error if failure and not failure.rejected else None,
            }
        )
    return described


def describe_servers(transports: Iterable[Transport]) -> list[dict[str, Any]]:
    return [
        {
            "name": transport.name,
            "protocol": transport.protocol,
            "connected": transport.connected,
            "since": _time(transport.since),
            "last_error": transport.last_error or None,
        }
        for transport in transports
    ]


def describe_failure(failure: Failure | None) -> dict[str, Any] | None:
    if failure is None:
        return None
    return {"version": failure.version, "time": _time(failure.time), "error": failure.error}


def _time(seconds: float | None) -> str | None:
    if seconds is None:
        return None
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
