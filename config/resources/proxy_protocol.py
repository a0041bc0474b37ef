"""The PROXY protocol's settings: the header that a listener expects, and the one that a cluster sends."""

from collections.abc import Sequence
from dataclasses import dataclass

from envoy.config.core.v3.proxy_protocol_pb2 import (
    ProxyProtocolConfig,
    ProxyProtocolPassThroughTLVs,
    TlvEntry,
)
from envoy.extensions.filters.listener.proxy_protocol.v3.proxy_protocol_pb2 import ProxyProtocol

from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import enum_name, required

FIELDS = Fields(
    {
        ProxyProtocol: "rules allow_requests_without_proxy_protocol pass_through_tlvs disallowed_versions "
        "stat_prefix tlv_location",
        ProxyProtocol.Rule: "tlv_type on_tlv_present",
        ProxyProtocol.KeyValuePair: "metadata_namespace key",
        ProxyProtocolConfig: "version pass_through_tlvs added_tlvs",
        ProxyProtocolPassThroughTLVs: "match_type tlv_type",
        TlvEntry: "type value",
    }
)

# A version 2 header has 16 bits for its length, and IPv6 addresses take 36 bytes.
MAX_TLV_BYTES = 0xFFFF - 36
_NAMESPACE = "envoy.filters.listener.proxy_protocol"

Tlv = tuple[int, bytes]


@dataclass(frozen=True, slots=True)
class ExpectedHeader:
    versions: frozenset[int]
    is_optional: bool
    passed_types: frozenset[int]
    metadata_keys: dict[int, tuple[str, str]]  # a namespace and a key, by the type of TLV


@dataclass(frozen=True, slots=True)
class SentHeader:
    version: int
    passed_types: frozenset[int]
    added: tuple[Tlv, ...]


def read_expected_header(message: ProxyProtocol, where: Where) -> ExpectedHeader:
    FIELDS.check(message, where)
    enum_name(message, "tlv_location", where, "DYNAMIC_METADATA")
    keys = {}
    for at, rule in enumerate(message.rules):
        place, pair = where / "rules" / at, rule.on_tlv_present
        key = pair.metadata_namespace or _NAMESPACE, required(pair, "key", place / "on_tlv_present")
        keys[_tlv_type(rule.tlv_type, place / "tlv_type")] = key
    versions = frozenset({1, 2} - {version + 1 for version in message.disallowed_versions})
    if not versions:
        raise (where / "disallowed_versions").error("this leaves no version")
    is_optional = message.allow_requests_without_proxy_protocol
    return ExpectedHeader(versions, is_optional, _passed_types(message, where), keys)


def read_sent_header(message: ProxyProtocolConfig, where: Where) -> SentHeader:
    version = 2 if enum_name(message, "version", where) == "V2" else 1
    return SentHeader(
        version, _passed_types(message, where), read_tlvs(message.added_tlvs, where / "added_tlvs")
    )


def read_tlvs(entries: Sequence[TlvEntry], where: Where) -> tuple[Tlv, ...]:
    if sum(3 + len(entry.value) for entry in entries) > MAX_TLV_BYTES:
        raise where.error(f"these take more than {MAX_TLV_BYTES} bytes")
    return tuple(
        (_tlv_type(entry.type, where / at / "type"), required(entry, "value", where / at))
        for at, entry in enumerate(entries)
    )


def _passed_types(holder: ProxyProtocol | ProxyProtocolConfig, where: Where) -> frozenset[int]:
    if not holder.HasField("pass_through_tlvs"):
        return frozenset()
    passed, where = holder.pass_through_tlvs, where / "pass_through_tlvs"
    if enum_name(passed, "match_type", where) == "INCLUDE_ALL":
        return frozenset(range(256))
    return frozenset(_tlv_type(kind, where / "tlv_type" / at) for at, kind in enumerate(passed.tlv_type))


def _tlv_type(number: int, where: Where) -> int:
    if number > 255:
        raise where.error("this must be from 0 to 255")
    return number
