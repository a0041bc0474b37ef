import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxy.upstream.grpc_timeout import format_timeout, parse_timeout


@pytest.mark.parametrize("text", [b"", b"S", b"1", b"-1S", b"1.5S", b"1s", b"123456789n", b" 1S"])
def test_what_is_no_timeout(text):
    assert parse_timeout(text) is None


@given(st.floats(-10, 3e11))
def test_a_formatted_timeout_is_valid_and_rounded_up_only_a_little(seconds):
    assert (
        seconds * (1 - 1e-7) - 1e-9
        <= parse_timeout(format_timeout(seconds))
        <= max(seconds, 0) * 1.0001 + 1e-6
    )
