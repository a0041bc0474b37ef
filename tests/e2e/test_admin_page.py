"""The front page in a real browser, while two workers are under load."""

import contextlib
import itertools
import re
import threading
from types import SimpleNamespace

import pytest

from tests.support import configs
from tests.support.admin import fetch, fetch_json
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.browser import chromium
from tests.support.policies import allowance, deny_if
from tests.support.processes import run_matchgate
from tests.support.waiting import free_port, wait_until

MARKUP = "<img src=x onerror=\"document.title='owned'\">"
STATS = "envoy.extensions.filters.http.grpc_stats.v3.FilterConfig"
CREDENTIALS = {"authorization": 'Bearer hunter2"hunter3', "cookie": "id=hunter4", "x-key": "hunter5"}
LOAD = [("/shop.Orders/Get", {}), ("/shop.Orders/Get", {"who": "eve", **CREDENTIALS}), ("/dead.B/C", {})]


@contextlib.contextmanager
def load_on(port):
    """Over several connections, so that both workers get some."""
    done = threading.Event()

    def run():
        with contextlib.ExitStack() as stack:
            channels = [stack.enter_context(channel_to(port)) for _ in range(16)]
            for channel, (method, metadata) in zip(itertools.cycle(channels), itertools.cycle(LOAD)):
                unary(channel, method, metadata=metadata)
                if done.wait(0.005):
                    return

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@pytest.fixture(scope="module")
def proxy():
    port, plain, admin = free_port(), free_port(), free_port()
    quoting = " && ".join(f"size(request.headers['{name}']) > 0" for name in CREDENTIALS)
    filters = [
        {**allowance(10**9), "disabled": True},
        deny_if(f"request.headers['who'] == 'eve' && {quoting} && size(request.path) > 0", MARKUP),
        configs.extension("stats", STATS, stats_for_all_methods=True),
    ]
    split = {"clusters": [{"name": "backend", "weight": 9}, {"name": "canary", "weight": 1}]}
    turned_on = {"limit": configs.typed("envoy.config.route.v3.FilterConfig", config={})}
    routes = [
        configs.route("/dead.", "dead"),
        {
            "match": {"prefix": "/"},
            "route": {"weighted_clusters": split},
            "typed_per_filter_config": turned_on,
        },
    ]
    listeners = [
        configs.listener(port, filters, routes),
        configs.listener(plain, [deny_if("request.path.contains('deny')")], name="plain"),
    ]
    with EchoBackend() as backend:
        ports = {"backend": backend.port, "canary": backend.port, "dead": free_port(), "unused": free_port()}
        config = configs.bootstrap(listeners, itertools.starmap(configs.cluster, ports.items()), admin)
        with run_matchgate(config, "--concurrency", "2") as process:
            with load_on(port):
                yield SimpleNamespace(admin=admin, plain=plain)
            assert "Traceback" not in process.log


@pytest.fixture(scope="module")
def page(proxy):
    with chromium() as browser:
        browser.get(f"http://127.0.0.1:{proxy.admin}/")
        yield browser
        assert (browser.title, browser.find_elements("tag name", "img")) == ("Matchgate", [])
        assert browser.get_log("browser") == []


def texts(page, selector):
    """In one step, so that no update comes between."""
    return page.execute_script(
        "return [...document.querySelectorAll(arguments[0])].map(e => e.innerText)", selector
    )


def row(page, part, start):
    return next((" ".join(each.split()) for each in texts(page, f"#{part} tbody tr") if start in each), "")


def explanations(admin):
    return "".join(
        fetch(admin, f"/answer{link}")[1] for link in re.findall(r"\?refusal=\w+", fetch(admin, "/")[1])
    )


def test_it_charts_each_method_and_keeps_a_half_typed_form(page):
    page.find_element("name", "path").send_keys("/half.Ty")
    figures = r"Get [\d.,]+ [\d.]+% PERMISSION_DENIED [\d.]+ m?s [\d.]+ m?s"
    wait_until(lambda: re.search(figures, row(page, "traffic", "shop.Orders/Get")))
    line = page.find_element("css selector", "#traffic .total .rate polyline")
    points = line.get_attribute("points")
    wait_until(lambda: line.get_attribute("points") != points)
    assert row(page, "traffic", "plain")
    assert page.switch_to.active_element.get_attribute("value") == "/half.Ty"


def test_the_chain_is_in_order_and_its_hits_grow(page):
    assert [text.split()[2].rstrip(",") for text in texts(page, "#chains .filter")[:3]] == [
        "limit",
        "rbac",
        "stats",
    ]
    assert [text.rpartition("→ ")[2] for text in texts(page, "#chains .route")[1:3]] == [
        "cluster backend, 90%",
        "cluster canary, 10%",
    ]
    hits = texts(page, "#chains .hits")
    wait_until(lambda: texts(page, "#chains .hits") != hits)


def test_only_a_backend_that_answers_is_healthy(page, proxy):
    wait_until(lambda: "unreachable" in row(page, "backends", "dead"))
    assert "refused" in row(page, "backends", "dead").lower()
    assert "not connected" in row(page, "backends", "unused")
    assert "healthy" in row(page, "backends", "backend")
    hosts = {each["name"]: each["hosts"][0] for each in fetch_json(proxy.admin, "/clusters")["clusters"]}
    assert (hosts["dead"]["state"], hosts["dead"]["health_flags"]) == ("unreachable", [])


def test_a_refusal_is_one_click_from_its_explanation_which_has_no_credential(page):
    wait_until(lambda: MARKUP in row(page, "refusals", "/shop.Orders/Get"))
    assert len(texts(page, "#refusals a")) == 1
    page.find_element("css selector", "#refusals a").click()
    (result,) = wait_until(lambda: texts(page, "#answer .result"))
    assert "filter rbac ends the call" in result
    assert '"eve"' in texts(page, "#answer")[0].replace("'", '"')
    assert "[redacted]" in texts(page, "#answer")[0]
    assert "hunter" not in page.page_source


def test_a_query_and_a_flood_of_paths_leave_a_short_list_without_credentials(proxy):
    with channel_to(proxy.plain) as channel:
        for number in range(100):
            unary(channel, f"/deny.B/M{number}")
    assert fetch(proxy.plain, "/deny/it?key=hunter6&other=a%20hunter7")[0] == 403
    text = fetch(proxy.admin, "/")[1]
    assert (text.count("?refusal="), "/deny.B/M99" in text, "/deny/it" in text) == (20, True, True)
    explained = explanations(proxy.admin)
    assert "/deny/it?key=[redacted]" in explained
    assert "hunter" not in text + explained
    assert "no longer kept" in fetch(proxy.admin, "/answer?refusal=0")[1]
