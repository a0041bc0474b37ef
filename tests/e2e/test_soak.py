"""The soak's verdicts: each kind of lost, doubled or miscounted call must fail it."""

from collections import Counter

import pytest

from loadtest.benchmarks.soak import Kill, growth, reconcile
from loadtest.benchmarks.soak_peers import CUT, Call

KILL = Kill(reported=10.0, died=10.1)


def calls(last="OK", at=0.0):
    return [Call(1, 0, 1, "OK"), Call(2, 0, 1, "OK"), Call(3, at, at + 1, last)]


def test_a_round_that_adds_up():
    assert reconcile(calls(), [1, 2, 3], Counter(OK=3), None) == []
    assert reconcile(calls(CUT, at=9.5), [1, 2, 3], Counter(OK=2), KILL) == []


@pytest.mark.parametrize(
    ("made", "ran", "counted", "kill", "words"),
    [
        (calls(), [1, 2, 3, 3], 3, None, "ran twice"),
        (calls(), [1, 2, 3, 4], 3, None, "without being sent"),
        (calls(), [1, 2], 3, None, "without running"),
        (calls(), [1, 2, 3], 4, None, "the proxy counted"),
        (calls(), [1, 2, 3], 2, KILL, "the proxy counted"),
        (calls(CUT, at=20), [1, 2], 2, KILL, "no fault explains"),
        (calls("DEADLINE_EXCEEDED"), [1, 2], 2, None, "no fault explains"),
        ([*calls(), Call(20, 0, 1, "PERMISSION_DENIED")], [1, 2, 3, 20], 3, None, "forbidden"),
    ],
)
def test_a_round_that_does_not(made, ran, counted, kill, words):
    assert words in reconcile(made, ran, Counter(OK=counted), kill)[0]


def test_growth_leaves_out_the_warm_up():
    assert growth([1, 5, 9, 9, 9, 9]) == 0
    assert growth([1, 2, 3, 4, 5, 6]) == 2
