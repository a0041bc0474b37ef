"""Keeps a refused call's credentials out of its explanation."""

import re
from collections.abc import Callable, Iterator
from urllib.parse import unquote, unquote_plus

from config.loading.concealing import SHORTEST_SECRET_IN_TEXT, as_document, concealer
from config.loading.kinds import Kind, Resources
from config.loading.redaction import is_secret_name
from config.report.explain import Request
from filters.core.reading.discretion import REDACTED

_ALSO_SECRET = re.compile(r"key|session|bearer|jwt|assertion|-bin$")
_URL_HEADERS = (":path", "referer", "x-envoy-original-path", "x-forwarded-uri", "x-original-uri")
_WORD = re.compile(r"[\w-]{3,}")
_SCHEME = re.compile(r"\A(?:bearer|basic) +", re.IGNORECASE)
# Where jwt_authn and api_key_auth list their headers, each with the field that holds the name.
_HEADER_LISTS = {"from_headers": "name", "key_sources": "header"}
_BASIC_AUTH_HEADER = "authentication_header"


def credential_hider(question: Request, resources: Resources) -> Callable[[str], str]:
    """Also goes word by word, since a rule may quote a value escaped, cut short or in part."""
    secrets = {secret for secret in _credentials(question, set(_headers_read_by(resources))) if secret}
    everything = "\n".join(secrets)
    whole, words = concealer(secrets, everything), set(_WORD.findall(everything))

    def hide(found: re.Match[str]) -> str:
        word = found[0]
        is_secret = word in words or (len(word) >= SHORTEST_SECRET_IN_TEXT and word in everything)
        return REDACTED if is_secret else word

    return lambda text: _WORD.sub(hide, whole(text))


def _credentials(question: Request, configured: set[str]) -> Iterator[str]:
    """Any value in a query may be one, and so may a token under any name."""
    for name, value in question.headers:
        if name == "cookie":
            yield from (pair.split("=", 1)[-1].strip() for pair in value.split(";"))
        elif name in _URL_HEADERS:
            for pair in value.partition("?")[2].split("&"):
                given = pair.split("=", 1)[-1]
                yield from (given, unquote(given), unquote_plus(given))
        elif name in configured or is_secret_name(name) or _ALSO_SECRET.search(name) or _SCHEME.match(value):
            yield _SCHEME.sub("", value)
        yield from re.findall(r"eyJ[\w-]+\.[\w.-]+", value)


def _headers_read_by(resources: Resources) -> Iterator[str]:
    """Those in which the config's filters look for a credential."""
    kinds = (Kind.LISTENER, Kind.ROUTES, Kind.EXTENSION)
    pending: list[object] = [as_document(each) for key, each in resources.items() if key.kind in kinds]
    while pending:
        if isinstance(part := pending.pop(), list):
            pending += part
        elif isinstance(part, dict):
            pending += part.values()
            fields = {re.sub("(?<=[a-z])(?=[A-Z])", "_", name).lower(): value for name, value in part.items()}
            names = [fields.get(_BASIC_AUTH_HEADER)]
            for field, inner in _HEADER_LISTS.items():
                if isinstance(entries := fields.get(field), list):
                    names += [entry.get(inner) for entry in entries if isinstance(entry, dict)]
            yield from (name.lower() for name in names if isinstance(name, str))
