"""What goes live when, with the real builder and a clock that the test sets."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from config.loading.kinds import Key, Kind
from tests.support import configs
from tests.support.xds_rig import StoreRig
from tests.support.xds_server import CDS, EDS, LDS, RDS, eds_cluster, rds_listener, routes_to

endpoints = configs.load_assignment


def serving_old(listener=None, **options):
    rig = StoreRig(**options)
    rig.receive(CDS, eds_cluster("old"))
    rig.receive(EDS, endpoints("old", 1))
    rig.receive(LDS, listener or rds_listener(1))
    rig.receive(RDS, routes_to("old"))
    assert rig.target() == ("old", True)
    return rig


MOVES = {
    "by routes": (rds_listener(1), [(RDS, [routes_to("new")])]),
    "by listener": (
        configs.listener(1, routes=[configs.route(cluster="old")]),
        [(LDS, [configs.listener(1, routes=[configs.route(cluster="new")])])],
    ),
    "by other routes": (
        rds_listener(1),
        [(LDS, [rds_listener(1, "next")]), (RDS, [routes_to("new", "next")])],
    ),
    "by another listener on the port": (
        rds_listener(1),
        [(LDS, [rds_listener(1, "next", name="renamed")]), (RDS, [routes_to("new", "next")])],
    ),
}


@settings(max_examples=200)
@given(st.sampled_from(sorted(MOVES)), st.integers(), st.booleans(), st.booleans())
def test_a_move_is_servable_at_every_step_in_any_order(move, seed, both_first, empty_first):
    listener, steps = MOVES[move]
    rig = serving_old(listener)
    queues = [
        *([step] for step in steps),
        [(CDS, [eds_cluster("old"), eds_cluster("new")])] * both_first + [(CDS, [eds_cluster("new")])],
        [(EDS, [endpoints("new")])] * empty_first + [(EDS, [endpoints("new", 2)])],
    ]
    order = random.Random(seed)
    latest = {}
    while queues:
        queue = order.choice(queues)
        url, resources = queue.pop(0)
        queues = [each for each in queues if each]
        latest[url] = resources = resources or latest[url]
        before = set(rig.store.needed())
        rig.receive(url, *resources, apply=order.random() < 0.7)
        # A server sends a resource again when it is newly asked for.
        for again, kind in ((EDS, Kind.ENDPOINTS), (RDS, Kind.ROUTES)):
            if again in latest and any(key.kind is kind for key in rig.store.needed().keys() - before):
                queues.append([(again, None)])
        assert rig.target()[1], "the live route leads to no endpoint"
        rig.now += order.random()
    for url in (LDS, CDS, RDS, EDS):
        if url in latest:
            rig.receive(url, *latest[url])
    assert rig.target() == ("new", True)
    assert not [key for key in [*rig.store.live, *rig.store.needed()] if key.name == "old"]


def test_a_route_goes_live_without_endpoints_when_the_timeout_has_passed():
    rig = serving_old()
    rig.receive(CDS, eds_cluster("old"), eds_cluster("new"))
    rig.receive(RDS, routes_to("new"))
    assert rig.after(14.9).target() == ("old", True)
    assert rig.after(0.2).target() == ("new", False)
    rig.receive(EDS, endpoints("new", 2))
    assert rig.target() == ("new", True)


def test_a_timeout_of_zero_waits_for_ever_for_silence_but_not_for_an_empty_answer():
    rig = serving_old()
    rig.receive(CDS, eds_cluster("old"), eds_cluster("new", {"ads": {}, "initial_fetch_timeout": "0s"}))
    rig.receive(RDS, routes_to("new"))
    assert rig.after(10_000).target() == ("old", True)
    rig.receive(EDS, endpoints("new"))
    assert rig.after(15.1).target() == ("new", False)


def test_time_does_not_run_while_the_server_is_lost():
    rig = serving_old()
    rig.receive(RDS, routes_to("new"))
    rig.lost = {rig.server}
    assert rig.after(100).target() == ("old", True)
    rig.lost = set()
    assert rig.after(0).after(14).target() == ("old", True)
    assert rig.after(2).target() == ("new", False)


def test_a_removed_cluster_that_routes_keep_naming_goes_after_the_timeout():
    rig = serving_old()
    rig.receive(CDS)
    assert rig.after(14).target() == ("old", True)
    assert rig.after(2).target() == ("old", False)
    assert Key(Kind.ENDPOINTS, "old") not in rig.store.needed()


def test_a_removed_cluster_outlasts_its_timeout_while_the_routes_that_leave_it_are_warming():
    rig = serving_old()
    rig.receive(CDS)
    rig.after(10).receive(RDS, routes_to("new"))
    assert rig.after(10).target() == ("old", True)


def test_endpoints_that_become_empty_apply_at_once_and_hold_nothing_up():
    rig = serving_old()
    rig.receive(EDS, endpoints("old"))
    assert rig.target() == ("old", False)
    rig.receive(RDS, configs.route_config([configs.route("/a", "old")]))
    assert not rig.store.warming


@pytest.mark.parametrize("answer", [endpoints("old"), {"cluster_name": "old", "named_endpoints": {"a": {}}}])
def test_at_the_start_an_empty_or_a_bad_answer_ends_the_wait(answer):
    rig = StoreRig()
    rig.starting = True
    rig.receive(CDS, eds_cluster("old"))
    rig.receive(LDS, configs.listener(1, routes=[configs.route(cluster="old")]))
    assert Key(Kind.LISTENER, "main") not in rig.store.live
    rig.receive(EDS, answer)
    assert rig.target() == ("old", False)


def test_one_warming_listener_does_not_hold_up_another():
    rig = serving_old()
    rig.receive(LDS, rds_listener(1), rds_listener(2, "other", name="b"), rds_listener(3, name="c"))
    assert {key.name for key in rig.store.live if key.kind is Kind.LISTENER} == {"main", "c"}


def test_newer_versions_do_not_put_off_routes_that_wait_for_clusters():
    rig = StoreRig()
    rig.receive(CDS, configs.cluster("first", 1))
    rig.receive(LDS, rds_listener(1))
    rig.receive(RDS, routes_to("first"))
    targets = []
    for at in range(7):
        rig.receive(CDS, configs.cluster("first", 1), eds_cluster(f"empty-{at}"))
        rig.receive(RDS, routes_to(f"empty-{at}"))
        targets.append(rig.after(5).target()[0])
    assert targets == ["first"] * 2 + ["empty-2"] * 3 + ["empty-5"] * 2
