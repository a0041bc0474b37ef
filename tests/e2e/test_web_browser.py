"""A page in Chromium calls the proxy from another origin, with the clients that people use."""

import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from tests.support import configs
from tests.support.browser import chromium
from tests.support.library import CONNECT, CORS, DESCRIPTORS, WEB, Library, cors_policy, rbac, url_path
from tests.support.processes import run_matchgate
from tests.support.waiting import free_port, wait_until

CLIENTS = Path(sys.prefix) / "web-clients/node_modules"
pytestmark = pytest.mark.skipif(
    not CLIENTS.is_dir(), reason="the web clients are not installed; `make test` does that with npm"
)


class Files(SimpleHTTPRequestHandler):
    def translate_path(self, path):
        return str(Path(__file__).with_name("web_page.html")) if path == "/" else super().translate_path(path)

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def call():
    with (
        chromium() as browser,
        Library() as backend,
        ThreadingHTTPServer(("127.0.0.1", 0), partial(Files, directory=CLIENTS)) as files,
    ):
        threading.Thread(target=files.serve_forever, args=(0.02,), daemon=True).start()
        port, page = free_port(), f"http://127.0.0.1:{files.server_port}"
        policy = cors_policy(
            allow_origin_string_match=[{"exact": page}],
            allow_headers="*",
            expose_headers="grpc-status,grpc-message",
        )
        filters = [CORS, rbac("DENY", url_path(suffix="/Delete")), WEB, CONNECT]
        schema = {"type_url": "matchgate.ConnectJson", "value": {"descriptor_set_base64": DESCRIPTORS}}
        filters.append(configs.extension("json", "xds.type.v3.TypedStruct", **schema))
        listener = configs.listener(
            port, filters, route_config=configs.route_config(typed_per_filter_config=policy)
        )
        with run_matchgate(configs.bootstrap([listener], [configs.cluster("backend", backend.port)])):
            browser.get(page)
            wait_until(lambda: browser.execute_script("return Boolean(window.call)"), "the page's modules")
            yield lambda client, method, headers: browser.execute_script(
                "return call(...arguments)", client, f"http://127.0.0.1:{port}", DESCRIPTORS, method, headers
            )
        files.shutdown()


@pytest.mark.parametrize(
    "client",
    [
        "grpc-web text",
        "grpc-web binary",
        "connect-web default",
        "connect-web connect",
        "connect-web grpc-web",
    ],
)
def test_a_page_makes_calls_and_reads_their_errors(client, call):
    assert call(client, "Get", {}) == [["dune"], 0, ""]
    assert call(client, "List", {"repeat": "3"}) == [["dune"] * 3, 0, ""]
    assert call(client, "Get", {"fail-with": "5"}) == [[], 5, "as asked"]
    names, status, message = call(client, "List", {"repeat": "2", "fail-with": "14"})
    assert (names, status, message) == (["dune"] * 2, 14, "as asked")
    assert call(client, "Delete", {}) == [[], 7, "RBAC: access denied"]
