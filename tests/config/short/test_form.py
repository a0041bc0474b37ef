"""What sound short files mean, and what the commands say of them."""

import json
import shutil
import subprocess

import jsonschema
import pytest
import yaml

from tests.support import shop
from tests.support.certificates import Pki
from tests.support.examples import EXAMPLES
from tests.support.processes import ENVOY
from tests.support.short_files import HEAD, SAMPLES, command, expanded, write, write_certificates

TENANTS = f"--filter=acme.Tenants={EXAMPLES}/filters/tenants.py"
EVERY_KEY = (SAMPLES / "every_key.yaml").read_text()


def explained(path, method="/shop.Orders/Create", *flags):
    result = command("explain", "-c", path, method, *flags)
    assert result.exit_code == 0, result.output
    return result.stdout


def is_denied(folder, entry, *flags, method="/shop.Orders/Create"):
    (folder / "shop.pb").write_bytes(shop.FILES.SerializeToString())
    jwt = {"jwt": {"issuer": "i", "jwks": "keys.json", "optional": True}}
    form = yaml.safe_load(HEAD) | {"schema": "shop.pb", "filters": [jwt, {"deny": "No.", **entry}]}
    result = json.loads(explained(write(folder, form), method, "--json", *flags))["result"]
    assert result.get("message", "No.") == "No."
    return result["outcome"] == "reply"


def test_the_kept_sample_loads_and_so_does_its_expansion(tmp_path):
    write_certificates(tmp_path, Pki())
    path = write(tmp_path, EVERY_KEY)
    result = command("check", "-c", path, TENANTS)
    assert (result.exit_code, result.stderr) == (0, "")
    long_form = write(tmp_path, command("expand", "-c", path, TENANTS).stdout, "long.yaml")
    assert expanded(long_form, TENANTS) == expanded(path, TENANTS)


@pytest.mark.skipif(not ENVOY.exists(), reason="real Envoy is not installed; `make test` installs it")
def test_envoy_takes_every_key_but_python(tmp_path):
    write_certificates(tmp_path, Pki())
    text = EVERY_KEY.replace("- python: acme.Tenants\n  settings: {allowed: [acme]}\n", "")
    result = command("expand", "-c", write(tmp_path, text), "--for", "envoy")
    assert "policy.yaml:5: tls: Envoy reads these files once" in result.stderr
    check = [ENVOY, "--mode", "validate", "-c", write(tmp_path, result.stdout, "envoy.yaml")]
    done = subprocess.run(check, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_json_schema_knows_the_form():
    validator = jsonschema.Draft7Validator(json.loads(command("expand", "--json-schema").stdout))
    validator.check_schema(validator.schema)
    for path in (*SAMPLES.glob("*.yaml"), EXAMPLES / "short.yaml"):
        validator.validate(yaml.safe_load(path.read_text()))
    for text in ("filter: []", "filters: [{deny: a, limit: 1/day}]", "filters: [{}]", "tls: {cert: a}"):
        assert not validator.is_valid(yaml.safe_load(HEAD + text)), text


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: json.dumps(yaml.safe_load(text), indent="\t").encode(),
        lambda text: f"---\n{text}".replace("100/second", "100 per Sec").replace(": 1\n", ': "1"\n').encode(),
    ],
)
def test_it_is_read_however_it_was_saved(tmp_path, respell):
    (tmp_path / "a.yaml").write_bytes(respell((EXAMPLES / "short.yaml").read_text()))
    assert expanded(tmp_path / "a.yaml") == expanded(EXAMPLES / "short.yaml")


@pytest.mark.parametrize("text", ["no", "007", "1.10", "1e3", "12:30", "2026-01-02"])
def test_a_scalar_stays_as_typed(tmp_path, text):
    path = write(tmp_path, f"{HEAD}filters:\n- deny: {text}")
    assert explained(path).endswith(f"PERMISSION_DENIED: {text}\n")
    assert f'inline_string: "{text}"' in command("expand", "-c", path).stdout


MESSAGE = {"method": "/shop.Orders/Cr*", "when": "message.notes['a'] == 'b'"}


@pytest.mark.parametrize(
    ("entry", "flags", "denied"),
    [
        ({"when": "request.headers['a'] != 'b'"}, [], True),
        ({"when": "request.headers['a'] == 'b'"}, [], False),
        ({"when": "request['headers'][request.headers.a] == 'b'"}, [], False),
        ({"when": "request.headers[request.headers.a] == 'b'"}, ["-Ha:c", "-Hc:b"], True),
        ({"when": "request.useragent == 'b'"}, [], False),
        ({"when": "has(request.headers.a)"}, [], False),
        ({"when": "request.headers[?'a'].orValue('c') == 'b'"}, [], False),
        ({"when": "request.headers.a == 'b'"}, ["-Ha:c", "-Ha:b"], True),
        ({"unless": "request.headers.a != 'b'"}, ["-Ha:c", "-Ha:b"], True),
        ({"when": "request.headers.a == 'b'"}, ["-Ha:c", "-Ha:d"], False),
        ({"when": "request.headers.a == 'b' && jwt.x"}, ["-Ha:c", "-Ha:b", '--claims={"x": true}'], True),
        ({"when": "false // ) || (true"}, [], False),
        ({"when": "jwt.banned"}, [], True),
        ({"when": "jwt.banned"}, ['--claims={"banned": "no"}'], True),
        ({"when": "jwt.banned"}, ['--claims={"banned": false}'], False),
        ({"when": "jwt.banned", "unless": "true"}, [], False),
        ({"unless": "jwt.admin"}, ['--claims={"admin": "yes"}'], True),
        (
            {"when": "jwt.a.exists(x, jwt.a.exists(y, x > y))"},
            [f"--claims={json.dumps({'a': [1] * 999})}"],
            True,
        ),
        (
            {"unless": "jwt.a.all(x, jwt.a.all(y, x == y))"},
            [f"--claims={json.dumps({'a': [1] * 999})}"],
            True,
        ),
        (MESSAGE, ["--message={}"], True),
        (MESSAGE, ['--message={"notes": {"a": "c"}}'], False),
        (MESSAGE | {"unless": "request.headers.a == ''"}, ["--message={}"], False),
        (MESSAGE | {"unless": "jwt.admin"}, ['--message={"notes": {"a": "b"}}'], True),
    ],
)
def test_an_entry_applies_until_something_rules_it_out(tmp_path, entry, flags, denied):
    assert is_denied(tmp_path, entry, *flags) == denied


@pytest.mark.parametrize("key", ["when", "unless"])
def test_going_over_the_budget_skips_no_entry(tmp_path, key):
    jwt = {"jwt": {"issuer": "i", "jwks": "keys.json"}}
    limit = {"limit": "1/day", key: "jwt.a.all(x, jwt.a.all(y, x == y))"}
    path = write(tmp_path, yaml.safe_load(HEAD) | {"filters": [jwt, limit]})
    assert "the bucket: needs 1" in explained(path, "/a/b", "--claims", json.dumps({"a": [1] * 999}))


def test_the_advice_on_a_limit_by_address_works(tmp_path):
    form = yaml.safe_load(HEAD) | {"filters": [{"limit": "1/day", "per": "source.address"}]}
    advice = command("check", "-c", write(tmp_path, form)).stderr.partition("the IP address alone is ")[2]
    form["filters"][0]["per"] = advice
    assert "per='10.1.2.3': needs 1" in explained(write(tmp_path, form), "/a/b", "--source-address=10.1.2.3")


def test_envoys_command_line_takes_it():
    assert command("envoy", "--mode", "validate", "-c", EXAMPLES / "short.yaml").exit_code == 0


def test_a_message_of_an_unknown_type_rules_nothing_out(tmp_path):
    assert is_denied(tmp_path, MESSAGE, method="/shop.Orders/CreateMany")
    assert not is_denied(tmp_path, MESSAGE | {"unless": "true"}, method="/shop.Orders/CreateMany")
    assert not is_denied(tmp_path, MESSAGE, method="/shop.Orders/List")


def test_explain_speaks_of_what_was_written():
    assert explained(EXAMPLES / "short.yaml", "/shop.Orders/Delete").splitlines()[1:] == [
        "route default (line 8)",
        "",
        "filter deny: Only admins may delete. (line 10)",
        "├─ method /shop.Orders/Delete*: matches",
        "├─ unless request.headers['x-role'] == 'admin': false",
        "│  └─ request.headers['x-role'] is absent",
        "└─ reply PERMISSION_DENIED: Only admins may delete.",
        "",
        "result: filter deny: Only admins may delete. (line 10) ends the call; "
        "reply PERMISSION_DENIED: Only admins may delete.",
    ]


def test_check_lists_the_methods_that_no_entry_covers(tmp_path):
    path = write(
        tmp_path, HEAD + "schema: shop.proto\nfilters:\n- {deny: a, method: [/*/Del*, /shop.Order/Watch]}"
    )
    result = command("check", "-c", path)
    uncovered = [f"no entry covers /shop.Orders/{name}" for name in ("Create", "Watch")]
    assert result.stdout.splitlines() == [*uncovered, f"{path}: OK"]
    assert ":5: filters[0].method[1]: '/shop.Order/Watch' is outside the services" in result.stderr


def test_imports_start_above_the_packages_folders(tmp_path):
    folder = tmp_path / "protos/a/v1"
    folder.mkdir(parents=True)
    shutil.copy(SAMPLES / "shop.proto", tmp_path / "protos")
    service = "service B { rpc C(shop.Order) returns (shop.Order); }"
    (folder / "b.proto").write_text(f'syntax = "proto3";\npackage a.v1;\nimport "shop.proto";\n{service}')
    assert (
        "covers /a.v1.B/C"
        in command("check", "-c", write(tmp_path, HEAD + "schema: protos/a/v1/b.proto")).stdout
    )


def test_the_log_has_the_headers_that_rules_read_but_no_credential(tmp_path):
    names = ["x-role", "authorization", "cookie", "x-api-key", "x-session", "a)%%REQ(authorization"]
    when = " || ".join(f"request.headers['{name}'] == 'a'" for name in names)
    form = yaml.safe_load(HEAD) | {"log": "stdout", "filters": [{"deny": "No.", "when": when}]}
    (listener,) = expanded(write(tmp_path, form))["static_resources"]["listeners"]
    (log,) = listener["filter_chains"][0]["filters"][0]["typed_config"]["access_log"]
    assert log["typed_config"]["log_format"]["json_format"]["headers"] == {"x-role": "%REQ(x-role)%"}
