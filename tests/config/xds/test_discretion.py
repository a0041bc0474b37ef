"""No error shows config text that may be secret."""

import base64
import json

import pytest
from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap

from config.loading.document import parse_document
from config.loading.redaction import REDACTED, redact
from filters.core.reading.errors import ConfigError
from tests.support import configs
from tests.support.certificates import Pki, downstream_tls
from tests.support.xds_rig import ManagerRig
from tests.support.xds_server import LDS, ads_bootstrap

LEAF = Pki().issue("localhost")
PEM = LEAF.key.decode()
BODY = PEM.splitlines()[1]
ENCODED = base64.b64encode(PEM.encode()).decode()


def with_pair(**fields):
    listener, socket = configs.listener(1), downstream_tls(LEAF)
    socket["typed_config"]["common_tls_context"]["tls_certificates"][0].update(fields)
    listener["filter_chains"][0]["transport_socket"] = socket
    return listener


def with_header(value):
    added = [{"header": {"key": "authorization", "value": value}}]
    return configs.listener(1, routes=[configs.route(request_headers_to_add=added)])


@pytest.mark.parametrize(
    ("listener", "secret"),
    [
        (with_pair(private_key={"filename": PEM}), BODY),
        (with_pair(private_key={"filename": BODY}), BODY),
        (with_pair(private_key={"filename": ENCODED}), ENCODED[60:100]),
        (with_pair(private_key={"environment_variable": PEM}), BODY),
        (with_pair(certificate_chain={"filename": PEM}), BODY),
        (with_pair(password={"filename": "hunter2!"}), "hunter2"),
        (with_pair(password={"environment_variable": "hunter2"}), "hunter2"),
        (with_header("Bearer hunter2\n"), "hunter2"),
        (with_header("Bearer 5%hunter2"), "hunter2"),
    ],
    ids=lambda value: "",
)
async def test_a_rejection_does_not_quote_a_secret(listener, secret, caplog):
    async with ManagerRig(ads_bootstrap(1)) as rig:
        nack = (await (await rig.stream()).exchange(LDS, listener)).error_detail.message
        assert 'listener["main"]' in nack
        assert secret not in nack + caplog.text + json.dumps(rig.manager.status())


async def test_a_path_is_still_named():
    async with ManagerRig(ads_bootstrap(1)) as rig:
        answer = await (await rig.stream()).exchange(LDS, with_pair(private_key={"filename": "/no/tls.key"}))
        assert "'/no/tls.key'" in answer.error_detail.message


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.yaml", "static_resources: {secrets: [{tls_certificate: {password: hunter2}}]}"),
        ("a.yaml", "node:\n  metadata:\n    password: !hunter2 x"),
        ("a.yaml", "node:\n  metadata:\n    password: *hunter2"),
        ("a.json", '{"node": {"metadata": {"token": "hunter2\\q"}}}'),
        ("a.json", '{"node": {"metadata": {"token" "hunter2"}}}'),
    ],
)
def test_a_mistake_in_a_file_does_not_quote_a_secret(name, text):
    try:
        problems = parse_document(text.encode(), name, Bootstrap).problems
    except ConfigError as error:
        problems = error.problems
    assert problems
    assert "hunter2" not in str(problems)


def test_free_form_settings_are_hidden_in_any_shape():
    secret = {"tokens": ["abc"], "credentials": {"user": "abc"}, "pin": 1234, "signing_key": "abc"}
    others = {"zone": "a", "urls": ["redis://u:abc@host"], "blob": PEM}
    node = {"metadata": {**secret, "nested": [dict(secret)], **others}}
    chain = {"certificate_chain": {"inline_bytes": ENCODED}}
    redact({"node": node, "pair": chain})
    hidden = dict.fromkeys(secret, REDACTED)
    shown = {"zone": "a", "urls": [f"redis://u:{REDACTED}@host"], "blob": REDACTED}
    assert node == {"metadata": {**hidden, "nested": [hidden], **shown}}
    assert chain == {"certificate_chain": {"inline_bytes": REDACTED}}
