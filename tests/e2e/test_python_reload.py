"""A reload runs `on_settings` again, and a call that a filter finds a route for is still checked."""

import signal

import pytest

from tests.support import authz, configs
from tests.support.backend import channel_to, unary
from tests.support.processes import run_matchgate
from tests.support.waiting import free_port, wait_until

WORDS = """
def on_settings(settings):
    with open(settings["file"]) as file:
        settings["word"] = file.read()
    if not settings["word"]:
        raise ValueError("the file is empty")

def on_request_headers(call):
    call.deny("ABORTED", call.settings["word"])
"""
FINDER = """
def on_request_headers(call):
    call.request_headers["found"] = "yes"
    call.reroute()
"""


def python_filter(**value):
    return configs.typed("xds.type.v3.TypedStruct", type_url="acme.Filter", value=value)


def run(tmp_path, source, listener, clusters, *flags):
    (tmp_path / "filter.py").write_text(source)
    config = configs.bootstrap([listener], clusters)
    return run_matchgate(config, "--filter", f"acme.Filter={tmp_path / 'filter.py'}", *flags)


@pytest.mark.parametrize("workers", ["1", "2"])
def test_a_reload_lets_on_settings_read_its_files_again(tmp_path, workers):
    port, own, of_route = free_port(), tmp_path / "own", tmp_path / "route"
    override = {"words": python_filter(file=str(of_route))}
    routes = [configs.route("/route.", typed_per_filter_config=override), configs.route()]
    listener = configs.listener(
        port, [{"name": "words", "typed_config": python_filter(file=str(own))}], routes
    )

    def words():
        with channel_to(port) as channel:
            return [unary(channel, path).details for path in ("/own.A/B", "/route.A/B")]

    def write(*texts):
        for path, text in zip((own, of_route), texts, strict=True):
            path.write_text(text)

    write("a", "b")
    with run(
        tmp_path, WORDS, listener, [configs.cluster("backend", free_port())], "--concurrency", workers
    ) as proxy:
        assert words() == ["a", "b"]
        write("c", "d")
        proxy.popen.send_signal(signal.SIGHUP)
        wait_until(lambda: "reloaded the config" in proxy.log, "the reload")
        assert words() == ["c", "d"]
        write("e", "")
        proxy.popen.send_signal(signal.SIGHUP)
        wait_until(lambda: "the file is empty" in proxy.log, "the refusal")
        assert words() == ["c", "d"]


def test_a_call_that_gets_its_route_from_a_later_filter_is_checked(tmp_path, backend):
    port = free_port()
    route = {**configs.route(), "match": {"prefix": "/", "headers": [{"name": "found"}]}}
    filters = [
        {"name": "a", "typed_config": authz.ext_authz()},
        {"name": "b", "typed_config": python_filter()},
    ]
    with authz.GrpcAuthz(authz.deny()) as checker:
        clusters = [configs.cluster("backend", backend.port), configs.cluster("authz", checker.port)]
        with (
            run(tmp_path, FINDER, configs.listener(port, filters, [route]), clusters),
            channel_to(port) as channel,
        ):
            assert unary(channel).status == "PERMISSION_DENIED"
