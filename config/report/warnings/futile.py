"""Tests that no call passes. Each function gives the cause and the fix, or nothing."""

import ipaddress
import re

import re2

from config.report.warnings.conditions import PATH, PEER, PORT, SERVER_NAME, Test, regex_of
from config.report.warnings.scene import Scene

ADDRESS = "the address"
ADDRESS_AND_PORT = "the address with its port"

_PSEUDO_HEADERS = (":path", ":authority", ":method", ":scheme", ":protocol")
_MEANT_PSEUDO_HEADER = {":host": ":authority", ":url": ":path", ":uri": ":path"}
_RESPONSE_HEADERS = (":status", "grpc-status", "grpc-message")
_HTTP_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
_SERVICE = r"/(?:[a-z_]\w*\.)+[A-Z][a-z]\w*"
_ONLY_A_SERVICE = re.compile(_SERVICE + "/?")
_DOTTED_METHOD = re.compile(rf"({_SERVICE})\.([A-Z][a-z]\w*)")
_LITERAL_REGEX = re.compile(r"(?:[\w /:=,-]|\\\W)*")
_BLANKS = " \t\r\n"


def why_futile(test: Test, scene: Scene) -> str:
    name = test.input
    if name in (PATH, ":path"):
        return _bad_path_regex(test) if test.kind in ("regex", "search") else _bad_path(test)
    if name in (PEER, SERVER_NAME):
        return _needs_tls(test, scene) or _bad_text(test)
    if name == PORT:
        return _other_port(test, scene)
    if name in (ADDRESS, ADDRESS_AND_PORT):
        return _bad_address(test)
    return _absent_header(test, scene) or _bad_pseudo_value(test, scene) or _bad_text(test)


def _bad_path(test: Test) -> str:
    value, from_start = test.value, test.kind in ("exact", "prefix")
    # A prefix that ends in ? stands beside the same path without it, which is judged.
    if not value or (value == "*" and test.kind == "exact") or (test.input != PATH and value.endswith("?")):
        return ""
    if "*" in value:
        return f"* stands for itself in {value!r}; for a pattern, use a prefix or a regex"
    if from_start and not value.startswith("/"):
        return f"every path begins with a slash, so {value!r} never matches; write {'/' + value.lstrip()!r}"
    if any(blank in value for blank in _BLANKS):
        return f"a path has no spaces or line ends, so {value!r} never matches; remove them"
    if "?" in value and test.input == PATH:
        return f"the query is not part of this path, so {value!r} never matches; test it by itself"
    if from_start and (dotted := _DOTTED_METHOD.fullmatch(value)):
        return f"a slash comes before a method's name; write {f'{dotted[1]}/{dotted[2]}'!r}"
    if test.kind == "exact" and _ONLY_A_SERVICE.fullmatch(value):
        return f"{value!r} is a service, not a method; match the prefix {value.rstrip('/') + '/'!r}"
    return ""


def _bad_path_regex(test: Test) -> str:
    pattern = test.value
    if test.kind == "search":
        is_wrong = pattern.startswith("^") and "|" not in pattern and _cannot_begin_with_slash(pattern + ".*")
        return f"every path begins with a slash, so {pattern!r} never matches; put / after ^" * is_wrong
    if _cannot_begin_with_slash(pattern):
        return (
            f"the regex must match the whole path, which begins with a slash, so {pattern!r} never "
            "matches; begin it with / or .*"
        )
    if re.search(r"\w/\*$", pattern):
        return f"in a regex /* means any number of slashes; write {pattern[:-1] + '.*'!r}"
    return _meant_as_search(test)


def _cannot_begin_with_slash(pattern: str) -> bool:
    if (regex := regex_of(pattern)) is None:
        return False
    try:
        lowest, highest = regex.possiblematchrange(8)
    except re2.error:
        return False
    return bool(lowest[:1] > b"/" or b"" < highest[:1] < b"/")


def _meant_as_search(test: Test) -> str:
    pattern = test.value
    if pattern.startswith("^") and _LITERAL_REGEX.fullmatch(pattern[1:]) and pattern[-1] in "/. -:":
        return f"the regex must match the whole value, not only its start; write {pattern + '.*'!r}"
    if pattern.endswith("$") and _LITERAL_REGEX.fullmatch(pattern[:-1]) and pattern.startswith("\\."):
        return f"the regex must match the whole value, not only its end; write {'.*' + pattern!r}"
    return ""


def _bad_text(test: Test) -> str:
    value, kind = test.value, test.kind
    if kind == "regex":
        return _meant_as_search(test)
    if kind not in ("exact", "prefix", "suffix", "contains"):
        return ""
    starts_blank = kind in ("exact", "prefix") and value != value.lstrip(_BLANKS)
    if starts_blank or "\n" in value or (kind in ("exact", "suffix") and value != value.rstrip(_BLANKS)):
        return f"a value has no line end, and no space at either end, so {value!r} never matches; trim it"
    has_wildcard = value.endswith("*") or value.startswith("*.")
    if has_wildcard and not test.input.startswith(("accept", "if-", "access-control-")):
        return f"* stands for itself in {value!r}; for a pattern, use a prefix, a suffix or a regex"
    return ""


def _absent_header(test: Test, scene: Scene) -> str:
    name = test.input
    if name in _RESPONSE_HEADERS:
        return f"only a response has {name}, and this reads the request; remove the test"
    if name.startswith(":") and name not in _PSEUDO_HEADERS:
        return f"no request has {name}; write {_MEANT_PSEUDO_HEADER.get(name, name[1:])}"
    lacks_colon = {"path": test.value.startswith("/"), "method": test.value in _HTTP_METHODS}
    if lacks_colon.get(name, name in ("authority", "scheme")):
        return f"this reads an ordinary header named {name}, which clients do not send; write :{name}"
    if "_" in name and scene.manager.common_http_protocol_options.headers_with_underscores_action:
        return f"headers_with_underscores_action keeps {name} from every call; write {name.replace('_', '-')}"
    return ""


def _bad_pseudo_value(test: Test, scene: Scene) -> str:
    name, value = test.input, test.value
    if test.kind not in ("exact", "prefix"):
        return ""
    if name == ":method" and not test.any_case and (value != value.upper() or "/" in value):
        if value.upper() in _HTTP_METHODS and not value.istitle():
            return f"HTTP methods are in upper case; write {value.upper()!r}"
        return f"this is the HTTP method, POST for every gRPC call, and never {value!r}; test the path"
    if name == ":scheme" and test.kind == "exact" and value.lower() not in ("http", "https"):
        return f"the scheme is http or https, never {value!r}; write one of those"
    return why_no_authority(value, scene.manager.strip_any_host_port) if name == ":authority" else ""


def why_no_authority(value: str, is_without_port: bool) -> str:
    host = value.rpartition("://")[2].partition("/")[0].strip()
    if host != value:
        return f"an authority has no scheme, path or space, so {value!r} never matches; write {host!r}"
    bare, colon, port = value.rpartition(":")
    if is_without_port and colon and port.isdigit():
        return f"the port is dropped before this test, so {value!r} never matches; write {bare!r}"
    return ""


def _needs_tls(test: Test, scene: Scene) -> str:
    if test.input == PEER and not scene.verifies_clients:
        return (
            "no client here has a verified certificate, so this never matches; give the listener TLS "
            "with a CA for clients"
        )
    has_inspector = any(
        "tls_inspector" in each.typed_config.type_url for each in scene.listener.listener_filters
    )
    if test.input == SERVER_NAME and test.value and not (scene.has_tls or has_inspector):
        return "a plaintext connection has no server name; test :authority, or give the listener TLS"
    return ""


def _other_port(test: Test, scene: Scene) -> str:
    if test.kind != "exact" or not scene.ports or test.value in map(str, scene.ports):
        return ""
    return f"this is the listener's port, not the backend's, and never {test.value}; write {min(scene.ports)}"


def _bad_address(test: Test) -> str:
    if test.kind not in ("exact", "prefix"):
        return ""
    try:
        ipaddress.ip_network(test.value, strict=False)
    except ValueError:
        return _bad_text(test)
    if "/" in test.value:
        return f"this compares text, so the range {test.value} never matches; use an IP matcher"
    if test.input == ADDRESS_AND_PORT and test.kind == "exact":
        start = f"[{test.value}]:" if ":" in test.value else f"{test.value}:"
        return f"the address includes its port, so it never equals {test.value}; use startsWith({start!r})"
    return ""
