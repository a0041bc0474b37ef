"""What an explanation of a refused call may not quote."""

import json

import pytest

from config.build.bootstrap import parse_bootstrap
from config.report.explain import Request
from proxy.admin.credentials import credential_hider
from tests.support import configs, tokens

HTTP = "envoy.extensions.filters.http."
PER_ROUTE = configs.typed(HTTP + "api_key_auth.v3.ApiKeyAuthPerRoute", key_sources=[{"header": "x-till"}])
FILTERS = [
    tokens.jwt_filter(from_headers=[{"name": "X-User"}]),
    configs.extension("keys", HTTP + "api_key_auth.v3.ApiKeyAuth", key_sources=[{"header": "x-client"}]),
    configs.extension("basic", HTTP + "basic_auth.v3.BasicAuth", authentication_header="x-login"),
]


@pytest.mark.parametrize(
    ("name", "value", "is_hidden"),
    [
        *((name, "hunter22", True) for name in ("x-user", "x-client", "x-till", "x-login", "authorization")),
        ("x-other", "Bearer hunter22", True),
        ("x-other", "eyJhbGciOiJ9.hunter22.c2ln", True),
        ("x-region", "hunter22", False),
    ],
)
def test_a_header_is_hidden_if_a_filter_reads_a_credential_from_it(tmp_path, name, value, is_hidden):
    routes = [configs.route(typed_per_filter_config={"keys": PER_ROUTE})]
    config = configs.bootstrap([configs.listener(1, FILTERS, routes)], [])
    resources = parse_bootstrap(json.dumps(config).encode(), tmp_path / "c.json").resources
    hide = credential_hider(Request("/a.B/C", [(name, value)]), resources)
    assert ("hunter22" not in hide(f"{name} is {value!r}")) == is_hidden
