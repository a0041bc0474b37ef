"""The dashboard and the alert rules, against what a running proxy exports."""

import json
import re
import shutil
import subprocess

import pytest
import yaml

from proxy.servers.control_plane.server import ControlPlane
from tests.support import configs
from tests.support.admin import fetch
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.policies import allowance, deny_if
from tests.support.processes import ROOT, run_matchgate
from tests.support.waiting import free_port, wait_until

ALERTS = ROOT / "examples/monitoring/alerts.yml"
DASHBOARD = json.loads((ROOT / "examples/monitoring/dashboard.json").read_text())
QUERIES = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]
RULES = [rule["expr"] for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]]
STATS = "envoy.extensions.filters.http.grpc_stats.v3.FilterConfig"


@pytest.fixture(scope="module")
def exported():
    port, admin = free_port(), free_port()
    stats = configs.extension("stats", STATS, stats_for_all_methods=True, enable_upstream_stats=True)
    filters = [stats, deny_if("'deny' in request.headers", 'a "quoted\\" name'), allowance(10)]
    ads = {"api_type": "GRPC", "grpc_services": [{"envoy_grpc": {"cluster_name": "xds"}}]}
    with EchoBackend() as backend, ControlPlane() as plane:
        clusters = [configs.cluster("backend", backend.port), configs.cluster("xds", plane.port)]
        dynamic = {"ads_config": ads, "lds_config": {"ads": {}}}
        config = configs.bootstrap([], clusters, admin, dynamic_resources=dynamic)
        plane.publish([configs.typed("envoy.config.listener.v3.Listener", **configs.listener(port, filters))])
        with run_matchgate(config, "--concurrency", "2"), channel_to(port) as channel:
            wait_until(lambda: fetch(admin, "/ready")[0] == 200)
            assert [unary(channel, metadata=each).reply for each in ({}, {"deny": "1"})] == [b"hello", None]
            return fetch(admin, "/metrics")[1]


def promtool(*arguments, text=""):
    if not shutil.which("promtool"):
        pytest.skip("promtool, of Prometheus, is not on the PATH")
    done = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_metric_and_label_that_is_named_exists(exported):
    labels = {}
    for name, pairs in re.findall(r"^(matchgate_\w+)(.*)", exported, re.MULTILINE):
        labels.setdefault(name, {"job", "instance"}).update(re.findall(r'[{,](\w+)="', pairs))
    variables = [each["query"] for each in DASHBOARD["templating"]["list"] if each["type"] == "query"]
    for query in QUERIES + RULES + variables:
        names = re.findall(r"matchgate_\w+", query)
        grouped = re.findall(r"\w+", " ".join(re.findall(r"by \((.*?)\)", query)))
        used = {*grouped, *re.findall(r'(\w+)(?:=~|!=|=)"', query)}
        assert names, query
        assert [name for name in names if name not in labels or used - labels[name]] == [], query


def test_promtool_accepts_the_metrics(exported):
    promtool("check", "metrics", text=exported)


def test_promtool_accepts_the_rules_and_the_dashboards_queries(tmp_path):
    rules = [
        {"record": f"panel:{at}", "expr": query.replace("$__rate_interval", "1m")}
        for at, query in enumerate(QUERIES)
    ]
    (tmp_path / "panels.yml").write_text(yaml.safe_dump({"groups": [{"name": "panels", "rules": rules}]}))
    promtool("check", "rules", ALERTS, tmp_path / "panels.yml")
