"""The `log` key: JSON lines, with what `replay` needs to judge each call again."""

import re
from collections.abc import Sequence

from config.loading.redaction import is_secret_name
from config.short.conditions import JWT_KEY, JWT_METADATA
from config.short.form import Form
from config.short.marks import At, extension, named
from config.short.rules import Rule
from config.short.shapes import Json, Text

# What can stand between an operator's brackets without being read as its syntax.
_PLAIN_NAME = re.compile(r"[\w./-]+", re.ASCII)
# The original path or URL has the query, which may hold one.
_CREDENTIAL = re.compile(
    r"auth(?!or(?!iz))|cookie|session|signature|jwt|bearer|(^|[-_])key($|[-_])|original-(path|ur[il])"
)
_FIELDS = {
    "time": "%START_TIME%",
    "method": "%PATH(NQ:PATH)%",
    "http_method": "%REQ(:METHOD)%",
    "authority": "%REQ(:AUTHORITY)%",
    "client": "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%",
    "status": "%GRPC_STATUS(SNAKE_STRING)%",
    "http_status": "%RESPONSE_CODE%",
    "reason": "%RESPONSE_CODE_DETAILS%",
    "backend": "%UPSTREAM_HOST%",
    "duration_ms": "%DURATION%",
}


def access_log(target: Text, form: Form, rules: Sequence[Rule], for_envoy: bool) -> At:
    conditions = [condition for rule in rules for condition in rule.conditions]
    headers = {name for condition in conditions for name in condition.headers}
    headers |= form.routed_headers
    claims = {name for condition in conditions for name in condition.claims}
    fields: Json = dict(_FIELDS)
    if not for_envoy:
        fields["rule"] = "%REFUSING_FILTER%"
    if names := _fit_to_log(headers):
        fields["headers"] = {name: f"%REQ({name})%" for name in names}
    if any(rule.entry.jwt for rule in rules):
        names = _fit_to_log({"iss", *claims})
        fields["jwt"] = {name: f"%DYNAMIC_METADATA({JWT_METADATA}:{JWT_KEY}:{name})%" for name in names}
    if form.tls and form.tls.client_ca:
        fields["peer"] = {
            "subject": "%DOWNSTREAM_PEER_SUBJECT%",
            "uri": "%DOWNSTREAM_PEER_URI_SAN%",
            "dns": "%DOWNSTREAM_PEER_DNS_SAN%",
        }
    layout = {"json_format": fields}
    if target in ("stdout", "stderr"):
        config = extension(f"access_loggers.stream.v3.{target.title()}AccessLog", log_format=layout)
    else:
        config = extension("access_loggers.file.v3.FileAccessLog", path=target, log_format=layout)
    return At(target.spot, named("log", config))


def _fit_to_log(names: set[str]) -> list[str]:
    return sorted(
        name
        for name in names
        if _PLAIN_NAME.fullmatch(name) and not is_secret_name(name) and not _CREDENTIAL.search(name.lower())
    )
