"""A call's record names the filter that refused it, and no other."""

import asyncio

import pytest

from filters.core.base.verdict import Reply
from filters.core.chain.api import Filter
from filters.core.chain.body import Tap
from tests.support import configs
from tests.support.fakes import build_filter, start_call

DENIAL = Reply(403, rule="mine")


class Does(Filter):
    def __init__(self, act=lambda call: None):
        self.act = act

    def on_request_headers(self, call):
        return self.act(call)


class Denies(Tap):
    def on_data(self, data, end):
        return DENIAL


def blame(call):
    return call.record.refused_by, call.record.refusing_rule


def note_a_rule(call):
    call.deciding_rule = "earlier"


@pytest.mark.parametrize(
    ("act", "expected"),
    [
        (lambda call: DENIAL, ("filter1", "mine")),
        (lambda call: call.reply(Reply(429)), ("filter1", "filter1")),
        (lambda call: 1 / 0, ("filter1", "filter1")),
        (lambda call: Reply(200), ("", "")),
    ],
)
def test_at_once(act, expected):
    assert blame(start_call(Does(note_a_rule), Does(act), Does())) == expected


async def test_after_a_pause():
    verdict = asyncio.Future()
    call = start_call(Does(), Does(lambda call: verdict), Does())
    verdict.set_result(DENIAL)
    await asyncio.sleep(0)
    assert blame(call) == ("filter1", "mine")


async def test_by_a_tap_while_a_later_filter_waits():
    call = start_call(Does(lambda call: call.tap_request(Denies())), Does(lambda call: asyncio.Future()))
    call.on_request_data(b"x", False)
    assert blame(call) == ("filter0", "mine")


async def test_the_proxys_own_reply_blames_no_filter():
    paused = start_call(Does(lambda call: note_a_rule(call) or asyncio.Future()))
    paused.reply_from(None, Reply(504))
    passed = start_call(Does(note_a_rule))
    passed.reply(Reply(503))
    assert blame(paused) == blame(passed) == ("", "")


def test_a_composite_names_the_action_that_chose_the_filter():
    http = "envoy.extensions.filters.http."
    abort = {"http_status": 503, "percentage": {"numerator": 100}}
    fault = configs.extension("fault", http + "fault.v3.HTTPFault", abort=abort)
    action = configs.extension("everyone", http + "composite.v3.ExecuteFilterAction", typed_config=fault)
    composite = configs.typed(
        "envoy.extensions.common.matching.v3.ExtensionWithMatcher",
        extension_config=configs.extension("composite", http + "composite.v3.Composite"),
        xds_matcher={"on_no_match": {"action": action}},
    )
    assert blame(start_call(build_filter(composite))) == ("filter0", "everyone")
