"""The admin routes, and the front page in a real browser."""

import json
import socket

import pytest
import trustme

from proxy.servers.control_plane.server import ControlPlane
from tests.support import configs
from tests.support.admin import fetch, fetch_json, metric
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.browser import chromium
from tests.support.policies import deny_if
from tests.support.processes import run_matchgate
from tests.support.waiting import free_port, wait_until

MARKUP = "<img src=x onerror=\"document.title='owned'\"><b>bold</b>"
LISTENER = "envoy.config.listener.v3.Listener"
KEY_PAIR = trustme.CA().issue_cert("example.test")


def bootstrap(admin, plane, backend):
    pair = {
        "certificate_chain": {"inline_string": KEY_PAIR.cert_chain_pems[0].bytes().decode()},
        "private_key": {"inline_string": KEY_PAIR.private_key_pem.bytes().decode()},
    }
    service = {
        "envoy_grpc": {"cluster_name": "xds"},
        "initial_metadata": [{"key": "who", "value": "hunter2"}],
    }
    dynamic = {"ads_config": {"api_type": "GRPC", "grpc_services": [service]}, "lds_config": {"ads": {}}}
    clusters = [configs.cluster("backend", backend.port), configs.cluster("xds", plane.port)]
    config = configs.bootstrap([], clusters, admin, dynamic_resources=dynamic)
    config["static_resources"]["secrets"] = [{"name": "own", "tls_certificate": pair}]
    return config


@pytest.fixture(scope="module", params=["1", "2"])
def admin(request):
    """A proxy that has denied three calls, failed to evaluate two, and refused an update."""
    port, admin = free_port(), free_port()
    credential = {"header": {"key": "authorization", "value": "Bearer hunter2"}}
    routes = [configs.route(request_headers_to_add=[credential])]
    listener = configs.listener(port, [deny_if("request.headers['who'] == 'eve'", MARKUP)], routes)
    with (
        EchoBackend() as backend,
        ControlPlane() as plane,
        run_matchgate(bootstrap(admin, plane, backend), "--concurrency", request.param) as proxy,
    ):
        assert fetch(admin, "/ready") == (503, "INITIALIZING\n")
        plane.publish([configs.typed(LISTENER, **listener)])
        assert plane.wait_for_answers() == []
        for metadata in [{"who": "eve"}] * 3 + [{}] * 2:
            with channel_to(port) as channel:
                unary(channel, metadata=metadata)
        plane.publish(
            [configs.typed(LISTENER, **configs.listener(port, routes=[configs.route("/", MARKUP)]))]
        )
        assert plane.wait_for_answers()
        yield admin
        assert "Traceback" not in proxy.log


def test_ready(admin):
    assert fetch(admin, "/ready") == (200, "LIVE\n")


def test_metrics_count_calls_replies_and_rules(admin):
    assert metric(admin, "matchgate_calls_total", status="PERMISSION_DENIED", listener="main") == 3
    assert metric(admin, "matchgate_call_duration_seconds_bucket", le="+Inf") == 5
    assert metric(admin, "matchgate_local_replies_total") == 3
    assert metric(admin, "matchgate_upstream_calls_total", cluster="backend") == 2
    assert metric(admin, "matchgate_matcher_errors_total") == 2
    assert metric(admin, "matchgate_active_calls") == 0


def test_the_config_dump_has_the_live_config_and_no_secret(admin):
    _, text = fetch(admin, "/config_dump")
    assert "hunter2" not in text
    assert "PRIVATE KEY" not in text
    assert "BEGIN CERTIFICATE" in text
    sections = {section["@type"].rpartition(".")[2]: section for section in json.loads(text)["configs"]}
    (listener,) = sections["ListenersConfigDump"]["dynamic_listeners"]
    assert listener["active_state"]["version_info"]
    assert "eve" in json.dumps(listener)


def test_clusters(admin):
    clusters = {cluster["name"]: cluster for cluster in fetch_json(admin, "/clusters")["clusters"]}
    (host,) = clusters["backend"]["hosts"]
    assert (host["health_flags"], host["active_calls"], host["connections"] > 0) == ([], 0, True)


def test_explain_takes_a_query_or_json_and_counts_nothing(admin):
    by_query = fetch_json(admin, "/explain?path=/a.B/C&header=who:eve")
    assert by_query == fetch_json(admin, "/explain", {"path": "/a.B/C", "header": ["who:eve"]})
    assert (by_query["result"]["outcome"], by_query["result"]["filter"]) == ("reply", "rbac")
    assert metric(admin, "matchgate_matcher_hits_total") == 5


@pytest.mark.parametrize(
    ("body", "error"),
    [
        ({}, "a path is required"),
        ({"paht": "/a/b"}, "did you mean 'path'"),
        ({"path": 3}, "path must be text"),
        ({"path": "/a/b", "header": "nocolon"}, "name:value"),
        ({"path": "/a/b", "listener": "mian"}, "did you mean 'main'"),
        ([], "a JSON object"),
    ],
)
def test_a_bad_question_is_told_why(admin, body, error):
    status, text = fetch(admin, "/explain", body)
    assert (status, error in text) == (400, True)


@pytest.mark.parametrize(
    ("header", "body"),
    [
        (b"content-encoding: gzip\r\ncontent-type: application/json", b"not gzip"),
        (b"content-type: multipart/form-data; boundary=b", b"--b\r\nno colon\r\n\r\nx\r\n--b--"),
    ],
)
def test_a_malformed_body_is_the_clients_fault(admin, header, body):
    with socket.create_connection(("127.0.0.1", admin)) as client:
        head = b"POST /explain HTTP/1.1\r\nhost: a\r\n%s\r\ncontent-length: %d\r\n\r\n" % (header, len(body))
        client.sendall(head + body)
        assert client.recv(100).split()[1] == b"400"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def test_the_page_shows_rules_counts_and_the_last_nack_with_markup_as_text(admin, browser):
    browser.get(f"http://127.0.0.1:{admin}/")
    rule = browser.find_element("css selector", ".step.rule")
    assert "<b>bold</b>" in rule.text
    assert [count.text for count in rule.find_elements("class name", "count")] == ["3 hits", "2 errors"]
    assert "<b>bold</b>" in browser.find_element("tag name", "pre").text
    assert (browser.title, browser.find_elements("css selector", "img, b")) == ("Matchgate", [])
    loaded = browser.execute_script("return performance.getEntriesByType('resource').map(r => r.name)")
    assert {name.rpartition("/")[0] for name in loaded} == {f"http://127.0.0.1:{admin}"}


def test_the_pages_form_explains_a_request(admin, browser):
    browser.get(f"http://127.0.0.1:{admin}/")
    browser.find_element("name", "path").send_keys("/shop.Orders/Create")
    browser.find_element("name", "header").send_keys("who: eve\nnote: </textarea><b>x</b>")
    browser.find_element("tag name", "button").click()
    (result,) = wait_until(lambda: browser.find_elements("css selector", "#answer .result"))
    assert "filter rbac ends the call" in result.text
    assert browser.find_element("name", "header").get_attribute("value").endswith("</textarea><b>x</b>")
    assert browser.find_elements("css selector", "img, b") == []
