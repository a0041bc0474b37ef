"""Whatever a config holds, building it gives a snapshot or a ConfigError."""

import os
import random

import pytest
from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap

from config.build.bootstrap import read_bootstrap
from config.build.builder import Builder
from config.loading.document import load_document, parse_document
from filters.core.reading.errors import ConfigError
from proxy.process.settings import ConfigFlags
from tests.support.certificates import Pki, downstream_tls, upstream_tls
from tests.support.configs import bootstrap, cluster, listener
from tests.support.examples import EXAMPLES
from tests.support.loading import as_yaml, read
from tests.support.processes import ROOT
from tests.support.random_configs import spoil
from tests.support.routing_scenarios import SCENARIOS

ROUNDS = int(os.environ.get("CONFIG_ROUNDS", "60"))
POLICY = ConfigFlags(python_filters=(f"acme.Tenants={EXAMPLES}/filters/tenants.py",))
ROUTING = ["paths", "rewrites", "levels", "redirects", "filter_off", "origin_internal"]


def starting_point(name):
    if name.endswith(".yaml"):
        return load_document(EXAMPLES / name, Bootstrap).message
    if name in SCENARIOS:
        return read(as_yaml(bootstrap([listener(1, **SCENARIOS[name][0])], [cluster("backend", 1)])))
    pki, main = Pki(), listener(1)
    main["filter_chains"][0]["transport_socket"] = downstream_tls(pki.issue("a.test"), trusted=pki)
    checks = {"timeout": "1s", "interval": "1s", "grpc_health_check": {}}
    checks |= {"healthy_threshold": 1, "unhealthy_threshold": 1}
    backend = cluster(
        "backend", 1, transport_socket=upstream_tls(pki), health_checks=[checks], outlier_detection={}
    )
    return read(as_yaml(bootstrap([main] if name == "tls" else [], [backend])))


def builds(message):
    try:
        document = parse_document(message.SerializeToString(), "random.pb", Bootstrap)
        read_bootstrap(document).build_static(Builder(POLICY.environment()))
    except ConfigError as error:
        assert error.problems
        return False
    return True


@pytest.mark.parametrize(
    "name", [*sorted(p.name for p in EXAMPLES.glob("*.yaml")), *ROUTING, "tls", "cluster"]
)
def test_a_spoiled_config_builds_or_is_refused(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    valid = starting_point(name)
    assert builds(valid)
    outcomes = set()
    for seed in range(ROUNDS):
        chance = random.Random(f"{name} {seed}")
        message = Bootstrap.FromString(valid.SerializeToString())
        for _ in range(chance.choice((1, 1, 2, 4))):
            spoil(message, chance)
        try:
            outcomes.add(builds(message))
        except Exception as error:
            error.add_note(f"in round {seed}")
            raise
    assert outcomes == {True, False}
