"""Configs of the small filters, and a backend whose response the request dictates."""

import gzip
import json
import sys

import brotli

from tests.support.configs import extension, typed
from tests.support.plain_http2 import PlainBackend

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

HTTP = "envoy.extensions.filters.http."
POLICY = "envoy.extensions.http.custom_response.local_response_policy.v3.LocalResponsePolicy"
CODECS = {"gzip": gzip, "br": brotli, "zstd": zstd}
ALWAYS = {"numerator": 100}
_LIBRARIES = {"gzip": "gzip", "br": "brotli", "zstd": "zstd"}
_TYPES = {
    "bandwidth_limit": "BandwidthLimit",
    "buffer": "Buffer",
    "compressor": "Compressor",
    "custom_response": "CustomResponse",
    "decompressor": "Decompressor",
    "fault": "HTTPFault",
    "header_to_metadata": "Config",
    "set_metadata": "Config",
    "stateful_session": "StatefulSession",
}


def config(kind, suffix="", /, **fields):
    return typed(f"{HTTP}{kind}.v3.{_TYPES[kind]}{suffix}", **fields)


def small(kind, name=None, /, **fields):
    return {"name": name or kind, "typed_config": config(kind, **fields)}


def library(encoding, role="compressor", **fields):
    name = _LIBRARIES[encoding]
    return extension(name, f"envoy.extensions.compression.{name}.{role}.v3.{name.title()}", **fields)


def compressor(encoding="gzip", tuning=None, **fields):
    return small("compressor", encoding, compressor_library=library(encoding, **tuning or {}), **fields)


def decompressor(encoding="gzip", tuning=None, **fields):
    chosen = library(encoding, "decompressor", **tuning or {})
    return small("decompressor", f"un{encoding}", decompressor_library=chosen, **fields)


def when(kind, value, settings=None, **policy):
    source = extension("input", f"envoy.type.matcher.v3.HttpResponse{kind}MatchInput", **settings or {})
    predicate = {"single_predicate": {"input": source, "value_match": {"exact": value}}}
    return {"predicate": predicate, "on_match": {"action": extension("policy", POLICY, **policy)}}


def replacing(*rules):
    return {"custom_response_matcher": {"matcher_list": {"matchers": list(rules)}}}


class ObedientBackend(PlainBackend):
    """Echoes the body, under the headers that the request gives as JSON in `x-answer`."""

    def _answer(self, peer, stream_id):
        message = peer.received[stream_id]
        if message.ending != "end":
            return
        self.requests.append(message)
        headers = {":status": "200", "x-port": str(self.port), "content-length": str(len(message.body))}
        headers |= json.loads(dict(message.headers).get("x-answer", "{}"))
        fields = [(name, value) for name, value in headers.items() if value is not None]
        peer.send(stream_id, fields, [message.body] if message.body else [], message.trailers)
