import pytest

from config.loading.redaction import REDACTED, redact


@pytest.mark.parametrize(
    ("text", "hidden"),
    [
        ("request.headers['authorization'] == 'a && b' && request.path == '/p'", ["a && b"]),
        ("request.headers[ \"x-api-key\" ] in ['k1', 'k2'] || request.host == 'h'", ["k1", "k2"]),
        ("request.headers['x-api-key'] in ['k1']", ["k1"]),
        ("'token1' == request.headers.cookie", ["token1"]),
        ("request.headers.authorization.startsWith('it\\'s')", ["it\\'s"]),
        ("message.password == '''two\nlines'''", ["two\nlines"]),
        ("!('authorization' in request.headers) || request.path == '/auth.Tokens/Get'", []),
        ("request.path == '/auth.Tokens/Get'", []),
    ],
)
def test_only_strings_that_are_compared_with_a_credential_leave_cel(text, hidden):
    document = {"cel_expr_string": text}
    assert redact(document) == set(hidden)
    assert document["cel_expr_string"].count(REDACTED) == len(hidden)
    assert hidden or document["cel_expr_string"] == text


def test_a_python_filters_settings():
    value = {
        "api_keys": ["k"],
        "tokens": {"k": "alice"},
        "db": "redis://me:pw@db/0",
        "max_tokens": 5,
        "to": ["a"],
    }
    redact({"type_url": "acme.Tenants", "value": value})
    assert value == {
        "api_keys": REDACTED,
        "tokens": REDACTED,
        "db": f"redis://me:{REDACTED}@db/0",
        "max_tokens": 5,
        "to": ["a"],
    }


def test_envoys_own_types_in_a_typed_struct_and_in_camel_case():
    matcher = {"name": "Authorization", "stringMatch": {"exact": "s"}}
    value = {"tokenBucket": {"fillInterval": "1s"}, "header": matcher, "privateKey": {"inlineString": "s"}}
    assert redact({"type_url": "type.googleapis.com/envoy.Some", "value": value}) == {"s"}
    assert value["tokenBucket"] == {"fillInterval": "1s"}
    assert (matcher["stringMatch"]["exact"], value["privateKey"]["inlineString"]) == (REDACTED, REDACTED)
