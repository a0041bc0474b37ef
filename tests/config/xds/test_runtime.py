"""Runtime layers, static and by RTDS."""

import json

import pytest

from filters.core.reading.errors import ConfigError
from tests.support import configs
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.processes import PROXIES
from tests.support.waiting import free_port, settle, until, wait_until
from tests.support.xds_rig import ManagerRig
from tests.support.xds_server import ADS, CDS, LDS, RTDS, ads_bootstrap, with_type

LARGE_REGEX = "/big[a-z]{150}"
RE2_LIMIT = "re2.max_program_size.error_level"


def layers(*contents):
    return {"layers": [{"name": f"layer-{at}", **each} for at, each in enumerate(contents)]}


def by_rtds(source=ADS):
    return {"rtds_layer": {"name": "dynamic", "rtds_config": source}}


def matching(match):
    return {"match": match, "route": {"cluster": "backend"}}


def sampled(key, default):
    share = {"runtime_key": key, "default_value": {"numerator": default}}
    return matching({"prefix": f"/{key}/", "runtime_fraction": share})


@pytest.mark.parametrize(("proxy", "flags"), [("envoy", ()), ("matchgate", ("--concurrency", "2"))])
def test_runtime_values_decide_routes_and_filters(proxy, flags, tmp_path):
    def publish(**values):
        draft = tmp_path / "draft"
        draft.write_text(json.dumps({"resources": [with_type(RTDS, {"name": "dynamic", "layer": values})]}))
        draft.replace(tmp_path / "rtds.json")

    def status(name, channel_name="routes"):
        with channel_to(ports[channel_name]) as channel:
            return unary(channel, f"/{name}/Say").status

    weights = [{"name": "backend", "weight": 1}, {"name": "down", "weight": 1_000_000}]
    split = {"weighted_clusters": {"runtime_key_prefix": "split", "clusters": weights}}
    routes = [
        *(sampled(key, 0) for key in ("on", "a.b", "text", "fraction", "word", "later", "pushed")),
        *(sampled(key, 100) for key in ("off", "unset", "truth")),
        matching({"safe_regex": {"regex": LARGE_REGEX + "/Say"}}),
        {"match": {"prefix": "/split/"}, "route": split},
    ]
    authz = configs.extension(
        "authz",
        "envoy.extensions.filters.http.ext_authz.v3.ExtAuthz",
        grpc_service={"envoy_grpc": {"cluster_name": "down"}},
        filter_enabled={"runtime_key": "off", "default_value": {"numerator": 100}},
        deny_at_disable={"runtime_key": "deny", "default_value": False},
    )
    static = {
        "on": 100,
        "off": 0,
        "a": {"b": 200},
        "text": "100",
        "word": "all",
        "truth": False,
        "later": 100,
    }
    static |= {
        "fraction": {"numerator": 10_000, "denominator": "TEN_THOUSAND"},
        "split.down": 0,
        RE2_LIMIT: 999,
    }
    ports = {"routes": free_port(), "authz": free_port()}
    publish(pushed=100)
    with EchoBackend() as backend:
        config = configs.bootstrap(
            [
                configs.listener(ports["routes"], routes=routes),
                configs.listener(ports["authz"], [authz], name="b"),
            ],
            [configs.cluster("backend", backend.port), configs.cluster("down", free_port())],
            layered_runtime=layers(
                {"static_layer": static},
                {"static_layer": {"later": 0}},
                by_rtds({"path_config_source": {"path": str(tmp_path / "rtds.json")}}),
            ),
        )
        with PROXIES[proxy](config, *flags):
            for name in (
                "on",
                "a.b",
                "text",
                "fraction",
                "pushed",
                "unset",
                "truth",
                "split",
                "big" + "a" * 150,
            ):
                assert status(name) == "OK", name
            assert [status(name) for name in ("off", "word", "later")] == ["UNIMPLEMENTED"] * 3
            assert status("any", "authz") == "OK"
            publish(on=0, deny=True)
            expected = ["UNIMPLEMENTED", "UNIMPLEMENTED", "PERMISSION_DENIED"]
            wait_until(lambda: [status("on"), status("pushed"), status("any", "authz")] == expected)


@pytest.mark.parametrize("delta", [False, True])
async def test_listeners_wait_for_the_first_layer_and_only_its_readers_are_built_again(delta):
    static = [configs.listener(3, routes=[sampled("share", 0)], name="static")]
    config = ads_bootstrap(1, delta, listeners=static, clusters=[configs.cluster("backend", 1)])
    async with ManagerRig({**config, "layered_runtime": layers(by_rtds())}) as rig:
        stream = await rig.stream()
        await settle()
        assert [request.type_url for request in stream.requests] == [RTDS]
        assert not rig.snapshot.listeners
        await stream.push(RTDS, {"name": "dynamic", "layer": {RE2_LIMIT: 999}})
        assert not rig.manager.ready.is_set()
        await stream.push(CDS)
        await stream.push(LDS, configs.listener(2, routes=[matching({"safe_regex": {"regex": LARGE_REGEX}})]))
        await rig.manager.ready.wait()
        before = rig.snapshot.listeners
        await stream.push(RTDS, {"name": "dynamic", "layer": {RE2_LIMIT: 999, "share": 5}}, version="2")
        assert rig.snapshot.listeners["main"] is before["main"]
        assert rig.snapshot.listeners["static"] is not before["static"]
        # A lower limit does not take away what serves.
        await stream.push(RTDS, {"name": "dynamic"}, version="3")
        assert rig.snapshot.listeners["main"] is before["main"]
        bad = {"name": "dynamic", "layer": {"upstream": {"healthy_panic_threshold": 0}}}
        assert "does not support it" in (await stream.exchange(RTDS, bad, version="4")).error_detail.message


async def test_a_layer_that_never_comes_is_given_up_on():
    source = {**ADS, "initial_fetch_timeout": "0.01s"}
    async with ManagerRig({**ads_bootstrap(1), "layered_runtime": layers(by_rtds(source))}) as rig:
        stream = await rig.stream()
        await until(lambda: stream.of_type(LDS))


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"envoy.reloadable_features.x": False}, "changes what Envoy does"),
        ({"circuit_breakers": {"a.default.max_requests": 1}}, "changes what Envoy does"),
        ({"a": [1]}, "a runtime value is a number"),
        ({"a": {"numerator": 1, "denominator": "TEN"}}, "the denominator must be"),
        ({"a": "true"}, "without quotes"),
    ],
)
async def test_a_value_that_would_be_ignored_is_refused(values, cause):
    with pytest.raises(ConfigError, match=rf"layered_runtime.layers\[0\].static_layer.*{cause}"):
        async with ManagerRig(configs.bootstrap([], [], layered_runtime=layers({"static_layer": values}))):
            pass
