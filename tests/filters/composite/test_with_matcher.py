"""`ExtensionWithMatcher`, and the composite filter inside it."""

import asyncio
import random

import pytest

from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply
from filters.core.chain.api import (
    BuildContext,
    Environment,
    Filter,
    FilterType,
    Registry,
    RouteSettings,
    Step,
)
from filters.core.chain.chain import uses
from filters.core.chain.explanation import as_lines
from filters.core.reading.errors import ConfigError, Where
from filters.registry import BUILT_IN
from tests.support import matchers as m
from tests.support.configs import extension, typed
from tests.support.fakes import FakeServices, build_filter, pack, start_call
from tests.support.waiting import settle

STRUCT = "xds.type.v3.TypedStruct"
ASKED = m.header("x", exact="1")


class Spy(Filter):
    """Logs its hooks under its label, which a route can replace, or blank to turn it off."""

    def __init__(self, log, config, name):
        self.log, self.config, self.name, self.label = log, config, name, config["label"]

    def on_request_headers(self, call):
        self.log.append(f"{self.label} request")
        if self.config.get("pauses"):
            return asyncio.sleep(0)
        return Reply(403) if self.config.get("denies") else None

    def on_response_headers(self, call):
        self.log.append(f"{self.label} response")

    def on_done(self, call):
        self.log.append(f"{self.label} done")
        if self.config.get("raises"):
            raise RuntimeError("as asked")

    def for_route(self, route, context):
        if not route.overrides:
            return self
        config = route.overrides[-1].config
        return Spy(self.log, config, context.filter) if config["label"] else None

    def explain(self, call):
        return [Step("spy", f"{self.label} explained")]

    def describe(self):
        return [Step("spy", f"{self.label} described as {self.name}")]


def spy(label, kind="test.Spy", **value):
    return extension(label or "off", STRUCT, type_url=kind, value={"label": label, **value})


class Rig:
    def __init__(self):
        self.log = log = []
        types = [
            FilterType(
                kind,
                kind,
                lambda config, where, context: Spy(log, config, context.filter),
                route_configs=(kind,),
            )
            for kind in ("test.Spy", "test.Other")
        ]
        self.context = BuildContext(
            Environment(FakeServices(), registry=Registry(BUILT_IN, types)), "main", "outer"
        )

    def build(self, config, *overrides):
        return build_filter(config, self.context, [each.get("typed_config", each) for each in overrides])

    def run(self, *filters, **headers):
        self.log.clear()
        call = start_call(*filters, headers=headers)
        if not call.finished:
            call.on_response_headers(Headers.of({":status": "200"}), True)
        return ", ".join(self.log)


@pytest.fixture
def rig():
    return Rig()


def whole_life(label):
    return f"{label} request, {label} response, {label} done"


def texts(steps):
    return [step.text for _, step in as_lines(steps)]


@pytest.mark.parametrize("field", ["xds_matcher", "matcher"])
def test_a_skipped_call_meets_no_hook(rig, field):
    filter = rig.build(m.wrapped(spy("a"), m.rules((ASKED, m.SKIP)), field))
    assert rig.run(filter) == whole_life("a")
    assert rig.run(filter, x="1") == ""
    assert texts(filter.explain(m.request()))[-1] == "a explained"
    assert texts(filter.explain(m.request({"x": "1"})))[-1] == "a is skipped"
    assert texts(filter.describe())[-1].startswith("a described")


def test_any_other_action_runs_the_filter(rig):
    run = {"action": extension("run", m.HTTP + "composite.v3.ExecuteFilterAction")}
    filter = rig.build(m.wrapped(spy("a"), m.rules((ASKED, run), otherwise=m.SKIP)), spy("b"))
    assert (rig.run(filter), rig.run(filter, x="1")) == ("", whole_life("b"))


def test_only_the_hooks_in_use_are_forwarded(rig):
    filter = rig.build(m.wrapped(extension("rbac", m.RBAC, rules={}), m.rules((ASKED, m.SKIP))))
    assert not uses(filter, "on_response_headers")
    assert not uses(filter, "on_done")


def test_for_route_gives_the_same_filter_when_nothing_differs(rig):
    for config in (
        m.wrapped(spy("a"), m.rules((ASKED, m.SKIP))),
        m.wrapped(m.COMPOSITE, m.rules((ASKED, m.execute(spy("a"))))),
    ):
        _, filter = rig.context.build_filter(pack(config), Where())
        assert filter.for_route(RouteSettings(), rig.context) is filter


def test_overrides_reach_the_wrapper_and_its_filter(rig):
    config, override = m.wrapped(spy("a")), m.matcher_override(m.rules((ASKED, m.SKIP)))
    assert rig.build(config) is None
    assert rig.run(rig.build(config, override)) == whole_life("a")
    assert rig.run(rig.build(config, spy("b"), override)) == whole_life("b")
    assert rig.build(config, spy(""), override) is None
    with pytest.raises(
        ConfigError, match=r"override\[0\].value: the filter of this name does not take test.Other"
    ):
        rig.build(config, spy("b", "test.Other"), override)


def test_a_composite_runs_a_filter_a_chain_or_nothing(rig):
    actions = {"one": m.execute(spy("a")), "two": m.execute(spy("a"), spy("b")), "skip": m.SKIP}
    filter = rig.build(m.wrapped(m.COMPOSITE, m.tree(m.header_input("x"), "exact", actions)))
    assert rig.run(filter, x="one") == whole_life("a")
    assert rig.run(filter, x="two") == "a request, b request, b response, a response, a done, b done"
    assert rig.run(filter, x="skip") == rig.run(filter) == ""
    assert [text for text in texts(filter.describe()) if "described" in text] == [
        "a described as outer/a",
        "a described as outer/a#2",
        "b described as outer/b",
    ]


def test_an_override_finds_its_filter_in_a_composite_by_type(rig):
    inner = {"name": "inner", "typed_config": m.wrapped(spy("b", "test.Other"), m.rules((ASKED, m.SKIP)))}
    config = m.wrapped(m.COMPOSITE, m.rules(otherwise=m.execute(spy("a"), inner)))
    assert rig.run(rig.build(config, spy("c", "test.Other"))).startswith("a request, c request")


async def test_a_chain_goes_on_after_a_pause_and_stops_at_a_reply(rig):
    chain = m.execute(spy("a", pauses=True, raises=True), spy("b", denies=True), spy("c"))
    call = start_call(rig.build(m.wrapped(m.COMPOSITE, m.rules(otherwise=chain))))
    assert rig.log == ["a request"]
    await settle()
    assert call.local_reply.http_status == 403
    assert [entry for entry in rig.log if "response" not in entry] == [
        "a request",
        "b request",
        "a done",
        "b done",
        "c done",
    ]


@pytest.mark.parametrize(("percent", "low", "high"), [(0, 0, 0), (30, 240, 360), (100, 1000, 1000)])
def test_sample_percent(rig, monkeypatch, percent, low, high):
    monkeypatch.setattr(random, "random", random.Random(1).random)
    action = m.execute(spy("a"), sample_percent={"default_value": {"numerator": percent}})
    filter = rig.build(m.wrapped(m.COMPOSITE, m.rules(otherwise=action)))
    runs = [rig.run(filter) for _ in range(1000)]
    assert set(runs) <= {"", whole_life("a")}
    assert low <= runs.count(whole_life("a")) <= high
    assert ("a explained" in texts(filter.explain(m.request()))) == (percent > 0)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: m.wrapped(inner, m.rules()),
        lambda inner: m.wrapped(m.COMPOSITE, m.rules(otherwise=m.execute(inner))),
    ],
)
def test_filters_nest_8_deep_and_no_deeper(rig, wrap):
    filter = spy("a")
    for _ in range(8):
        filter = {"name": "level", "typed_config": wrap(filter)}
    assert rig.run(rig.build(filter["typed_config"])) == whole_life("a")
    with pytest.raises(ConfigError, match="filters can be nested at most 8 deep"):
        rig.build(wrap(filter))


def run_with(**fields):
    action = extension("run", m.HTTP + "composite.v3.ExecuteFilterAction", **fields)
    return m.wrapped(m.COMPOSITE, m.rules(otherwise={"action": action}))


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (typed(m.WITH_MATCHER), "typed_config.extension_config: this field is required"),
        (
            m.wrapped(spy("a"), m.rules(otherwise="allow")),
            "'envoy.config.rbac.v3.Action' is not supported here",
        ),
        (
            m.wrapped(spy("a"), m.rules(otherwise={**m.SKIP, "keep_matching": True})),
            "does not support keep_matching",
        ),
        (run_with(), "exactly one of typed_config and filter_chain"),
        (run_with(typed_config=spy("a"), filter_chain={"typed_config": [spy("b")]}), "exactly one"),
        (run_with(filter_chain={}), "filter_chain.typed_config: at least one filter"),
        (run_with(dynamic_config={"name": "a"}), "dynamic_config: Matchgate does not support"),
        (run_with(typed_config=spy("a"), sample_percent={}), "sample_percent.default_value"),
        (run_with(typed_config=extension("r", m.HTTP + "router.v3.Router")), "Router' is not supported here"),
    ],
)
def test_mistakes(rig, config, message):
    with pytest.raises(ConfigError, match=message):
        rig.build(config)
