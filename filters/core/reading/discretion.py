"""Keeping config text that may be secret out of error messages, which reach logs, NACKs and admin pages."""

import re

REDACTED = "[redacted]"
URL_PASSWORD = re.compile(r"(://[^\s/:@]*:)[^\s/]+(?=@)")

_QUOTED = r"""(?<!\w)b?(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""
_ANY_QUOTED = re.compile(_QUOTED, re.DOTALL)
# How the loader quotes a value. YAML takes one that starts with ! or * for a tag or an alias.
_FOUND = re.compile(rf"(?:(?<=found )|(?<=the tag )|(?<=anchor named )){_QUOTED}", re.DOTALL)
# PEM, as it is or in base64; a JWT; a JSON key; or a long run of base64 in both cases.
_KEY_MATERIAL = re.compile(
    r"""-----BEGIN|LS0tLS1CRUdJ|eyJ[\w-]{10}|\\?"kty\\?"|(?<![A-Za-z0-9+])"""
    r"(?=[a-z0-9+]{0,40}[A-Z])(?=[A-Z0-9+]{0,40}[a-z])(?=[A-Za-z+]{0,40}\d)[A-Za-z0-9+]{40}"
)
_TOKEN = re.compile(r"eyJ[\w.=%-]{10,}")
_PEM = re.compile(r"-----BEGIN [A-Z ]+-----.{16,}?(?:-----END [A-Z ]+-----|$)", re.DOTALL)
_SECRET_PLACE = re.compile(
    r"(?:^|[. ])(?:private_key|password|pkcs12|generic_secret|session_ticket_keys|local_jwks|inline_string"
    r"|inline_bytes|raw_value|users|credentials|(?:grpc_)?initial_metadata)(?:$|[.\[])"
    r'|\["[^"]*(?i:secret|token|passw|credential|key)[^"]*"\]$'
)
# What a name looks like, by the field that holds it. Anything else may be the secret itself, misplaced.
_NAMES = {
    "filename": re.compile(r"'(?:[.~]*(?:/[\w.@$(){}:= -]{0,39})+|[\w./@-]+\.[a-z][a-z0-9]{1,5})'"),
    "environment_variable": re.compile(r"'[A-Z][A-Z0-9_]{0,63}'"),
}


def discreet(path: str, cause: str) -> str:
    """`cause`, without the texts that it quotes if their looks or their place say that they are secret."""
    cause = _ANY_QUOTED.sub(lambda text: REDACTED if _KEY_MATERIAL.search(text[0]) else text[0], cause)
    if _SECRET_PLACE.search(path):
        cause = _FOUND.sub(REDACTED, cause)
        if (name := _NAMES.get(path.rpartition(".")[2])) is not None:
            cause = _ANY_QUOTED.sub(lambda text: text[0] if name.fullmatch(text[0]) else REDACTED, cause)
    return URL_PASSWORD.sub(rf"\1{REDACTED}", without_pem(cause))


def without_pem(text: str) -> str:
    return _PEM.sub(REDACTED, text)


def without_tokens(text: str) -> str:
    """A JWT starts as JSON does in base64, and has dots."""
    return _TOKEN.sub(lambda found: REDACTED if "." in found[0] else found[0], text)


def without_quoted_words(text: str) -> str:
    """Quoted punctuation stays, as it is syntax."""
    return _ANY_QUOTED.sub(lambda quoted: REDACTED if re.search(r"\w", quoted[0]) else quoted[0], text)
