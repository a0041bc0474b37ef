"""A line of a JSON access log, as the call that it tells of."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

import orjson

from config.report.needs import ADDRESS, CLAIM, PEER, SERVER_NAME, TIME, TOKEN
from filters.core.base.call import Certificate
from filters.core.base.headers import is_valid_name, lookup_name
from filters.core.base.status import Status, status_from_http
from filters.core.reading.addresses import normal_ip
from proxy.tools.trial.cases import status_named

BAD_TOKEN, NO_TOKEN = "jwt_authn_access_denied", "Jwt_is_missing"

# What a key means, by its name in lower case with _ for -, or by the operator that fills it.
_MEANINGS = {
    name: meaning
    for meaning, names in {
        ":path": ":path path request_path uri request_uri url_path x_envoy_origin_path x_envoy_original_path "
        "grpc_method PATH REQ_WITHOUT_QUERY",
        ":method": ":method http_method request_method",
        ":authority": ":authority authority host request_host",
        ":scheme": ":scheme scheme",
        "content-type": "content_type",
        "user-agent": "user_agent useragent",
        "referer": "referer",
        "x-request-id": "request_id",
        "Method": "method",
        "Time": "time start_time timestamp @timestamp START_TIME",
        "Client": "client client_ip remote_address remote_addr downstream_remote_address "
        "downstream_remote_address_without_port DOWNSTREAM_REMOTE_ADDRESS "
        "DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT",
        "Local": "downstream_local_address DOWNSTREAM_LOCAL_ADDRESS",
        "Status": "status grpc_status grpc_status_number grpc_code GRPC_STATUS GRPC_STATUS_NUMBER",
        "Code": "http_status response_code status_code RESPONSE_CODE",
        "Reason": "reason response_code_details RESPONSE_CODE_DETAILS",
        "Flags": "response_flags RESPONSE_FLAGS",
        "Backend": "backend upstream_host UPSTREAM_HOST",
        "Sni": "requested_server_name REQUESTED_SERVER_NAME",
        "Subject": "downstream_peer_subject DOWNSTREAM_PEER_SUBJECT",
        "Uri": "downstream_peer_uri_san DOWNSTREAM_PEER_URI_SAN",
        "Dns": "downstream_peer_dns_san DOWNSTREAM_PEER_DNS_SAN",
        "Peer": "peer",
        "Headers": "headers request_headers",
        "Claims": "jwt claims",
        "Filter": "filter refused_by REFUSING_FILTER",
    }.items()
    for name in names.split()
}
_KNOWN_WITH = {"Time": TIME, "Client": ADDRESS, "Sni": SERVER_NAME, "Peer": PEER, "Claims": TOKEN}
_KNOWN_WITH |= dict.fromkeys(("Subject", "Uri", "Dns"), PEER)
_OPERATOR = re.compile(r"%([A-Z_]+)(?:\((.*)\))?%")
_GRPC_METHOD = re.compile(r"/[\w.]+/[A-Z]\w*|/\w+\.[\w.]+/\w+")
_OCTET = r"(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)"
_IPV4 = re.compile(rf"((?:{_OCTET}\.){{3}}{_OCTET})(?::\d+)?", re.ASCII)  # quicker than parsing it
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
# The reasons of calls that policy let through, whatever came of them then.
_PAST_POLICY = (
    *("via_upstream", "upstream_", "no_healthy_upstream", "downstream_", "client_", "response_timeout"),
    *("stream_idle", "max_duration", "grpc_timeout", "request_overall", "overload", "drop_", "shutdown"),
    *("buffer_overflow", "http2.", "codec_error"),
)
_STATUS_OF_REASON = {"rbac": Status.PERMISSION_DENIED, "jwt": Status.UNAUTHENTICATED}
_REFUSALS = (Status.PERMISSION_DENIED, Status.UNAUTHENTICATED, Status.RESOURCE_EXHAUSTED)
_REFUSING_FLAGS = frozenset({"UAEX", "RL", "RLSE", "NR", "FI"})
_MAX_LAYOUTS = 256


class UnreadableLine(ValueError):
    pass


@dataclass(slots=True)
class LoggedCall:
    headers: dict[bytes, bytes]
    known: frozenset[str]  # what the line tells, even if only that the call lacked it
    claims: dict[str, Any] | None
    certificate: Certificate | None
    values: dict[str, Any]  # by meaning

    @property
    def reason(self) -> str:
        return str(self.values.get("Reason") or "")

    @property
    def time(self) -> float | None:
        value = self.values.get("Time")
        try:
            moment = datetime.fromisoformat(value)  # type: ignore[arg-type]
            return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        except (TypeError, ValueError, OverflowError):
            return _epoch_seconds(value)

    @property
    def client(self) -> str | None:
        return _ip(value) if isinstance(value := self.values.get("Client"), str) else None

    def verdict(self) -> tuple[bool | None, Status | None]:
        """Whether the proxy refused the call, and with what status. None for what the line does not tell."""
        values, reason = self.values, self.reason
        status = _status(str(values["Status"])) if "Status" in values else None
        code = str(values.get("Code") or values.get("Status", ""))
        if status is None and len(code) == 3 and code.isdecimal() and code != "429":
            status = Status.OK if code < "300" else status_from_http(int(code))
        if reason:
            if reason.startswith(_PAST_POLICY):
                return False, Status.OK
            return True, status or _STATUS_OF_REASON.get(reason.partition("_")[0])
        if not _REFUSING_FLAGS.isdisjoint(str(values.get("Flags")).split(",")):
            return True, status or None
        if "Backend" in values:
            return False, Status.OK
        if status in _REFUSALS or code == "429":
            return True, status
        # A gRPC call has the HTTP status 200, whatever came of it.
        is_told = "Status" in values or (status is not None and b"te" not in self.headers)
        return (False, Status.OK) if is_told else (None, None)


class LogReader:
    """`formats` are the `json_format`s of the configs, which say what their keys mean."""

    def __init__(self, formats: Iterator[Mapping[str, Any]]) -> None:
        self._declared = {
            key: meaning
            for layout in formats
            for key, value in layout.items()
            if isinstance(value, str) and (meaning := _meaning_of_operator(value))
        }
        self._layout = lru_cache(_MAX_LAYOUTS)(self._read_layout)

    def read(self, line: bytes) -> LoggedCall:
        try:
            # A container's runtime puts a time and a stream before the line.
            entry = orjson.loads(line[line.index(b"{") :])
        except ValueError:
            is_text = line.decode(errors="ignore").encode() == line
            raise UnreadableLine("it is not a JSON object" if is_text else "it is not UTF-8") from None
        meanings, known = self._layout(tuple(entry))
        values = {meaning: v for key, meaning in meanings if (v := entry[key]) is not None and v != "-"}
        if isinstance(method := values.get("Method"), str):
            values.setdefault(":path" if method.startswith("/") else ":method", method)
        if not isinstance(path := values.get(":path"), str) or not path.startswith("/"):
            raise UnreadableLine("it has no path or method")
        texts = {name: value for name, value in values.items() if not name[0].isupper()}
        names, claims = values.get("Headers"), values.get("Claims")
        names, claims = (each if isinstance(each, dict) else {} for each in (names, claims))
        texts |= {name: value for name, value in names.items() if value is not None and value != "-"}
        known = _with_names(known, tuple(names), tuple(claims))
        claims = {name: value for name, value in claims.items() if value is not None}
        reason = str(values.get("Reason", ""))
        if reason.startswith(BAD_TOKEN) and NO_TOKEN not in reason:
            texts.setdefault("authorization", "Bearer refused")  # so that an optional token is refused too
        return LoggedCall(_headers(texts, "Status" in values), known, claims or None, _peer(values), values)

    def _read_layout(self, keys: tuple[str, ...]) -> tuple[list[tuple[str, str]], frozenset[str]]:
        meanings = []
        for key in keys:
            name = key.lower().replace("-", "_")
            header = name.replace("_", "-") if name.startswith("x_") else ""
            if meaning := self._declared.get(key) or _MEANINGS.get(name, header):
                meanings.append((key, meaning))
        return meanings, frozenset(_KNOWN_WITH.get(meaning, meaning) for _, meaning in meanings)


def _meaning_of_operator(text: str) -> str:
    if (match := _OPERATOR.fullmatch(text)) is None:
        return ""
    if match[1] in ("REQ", "REQUEST_HEADER"):
        return lookup_name((match[2] or "").rpartition("?")[2]).decode()
    return _MEANINGS.get(match[1], "")


@lru_cache(_MAX_LAYOUTS)
def _with_names(known: frozenset[str], headers: tuple[str, ...], claims: tuple[str, ...]) -> frozenset[str]:
    return known.union((lookup_name(name).decode() for name in headers), (CLAIM + name for name in claims))


@lru_cache(_MAX_LAYOUTS)
def _header_name(name: str) -> bytes:
    if not is_valid_name(key := lookup_name(name)):
        raise UnreadableLine("a header's name is not valid")
    return key


def _headers(texts: dict[str, Any], has_grpc_status: bool) -> dict[bytes, bytes]:
    headers = {b":method": b"POST", b":scheme": b"http", b":path": b"", b":authority": b"localhost"}
    for name, value in texts.items():
        text = value if isinstance(value, str) else orjson.dumps(value).decode()
        if not text.isprintable() and _CONTROL.search(text):
            raise UnreadableLine("a header holds a control character")
        headers[_header_name(name)] = text.encode()
    if headers[b":method"] == b"POST" and (has_grpc_status or _GRPC_METHOD.fullmatch(texts[":path"])):
        headers.setdefault(b"content-type", b"application/grpc")
        headers[b"te"] = b"trailers"
    return headers


def _peer(values: dict[str, Any]) -> Certificate | None:
    if isinstance(peer := values.get("Peer"), dict):
        subject, uris, names = peer.get("subject"), peer.get("uri"), peer.get("dns")
    else:
        subject, uris, names = values.get("Subject"), values.get("Uri"), values.get("Dns")
    if not (subject or uris or names):
        return None
    uris, names = (tuple(str(each).split(",")) if each else () for each in (uris, names))
    return Certificate(str(subject or ""), uris, names)


_status = lru_cache(64)(status_named)


@lru_cache(4096)
def _ip(address: str) -> str | None:
    if plain := _IPV4.fullmatch(address):
        return plain[1]
    is_bare = address.count(":") != 1 and not address.startswith("[")
    return normal_ip(address if is_bare else address.rpartition(":")[0].strip("[]"))


def _epoch_seconds(value: Any) -> float | None:
    """Of a count of seconds, or of a finer unit."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    if not 0 <= number < 1e20:
        return None
    while number > 1e11:
        number /= 1000
    return number
