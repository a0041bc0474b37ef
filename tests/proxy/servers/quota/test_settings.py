import pytest

from filters.core.reading.errors import ConfigError
from proxy.servers.quota.settings import parse_settings


def test_the_first_limit_that_matches_applies():
    settings = parse_settings(
        b"""
limits:
- {domain: shop, bucket: {user: vip}, requests: 120, per: 60s, burst: 5}
- {domain: shop, bucket: {user: "*"}, requests: 10}
- {bucket: {blocked: "*"}, requests: 0}
""",
        "limits.yaml",
    )

    def limit(domain, **bucket):
        found = settings.limit_for(domain, bucket)
        return found and (found.rate, found.burst)

    assert limit("shop", user="vip", more="keys") == (2, 5)
    assert limit("shop", user="ann") == (10, 10)
    assert limit("other", blocked="yes") == (0, 0)
    assert (limit("other", user="ann"), limit("shop", name="ann")) == (None, None)


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("{}", "limits: this field is required"),
        ("limits:\n- requests: 1\n- domain: a", "limits.yaml:3: limits[1].requests: this field is required"),
        ("limits:\n- request: 1", "did you mean 'requests'"),
        ("limits:\n- requests: -1", "limits.yaml:2: limits[0].requests"),
        ("limits:\n- requests: 2000000000", "limits.yaml:2: limits[0].requests: this must be at most"),
        ("limits:\n- requests: 1\n  burst: 0", "limits.yaml:3: limits[0].burst: this must be at least 1"),
        ("limits:\n- requests: 1\n  per: 0.5s", "limits.yaml:3: limits[0].per: this must be from 1s"),
        ("limits:\n- requests: 1\n  per: 1m", "limits.yaml:3: limits[0].per"),
        (
            "limits:\n- requests: 1\n  bucket: {a: ''}",
            'limits.yaml:3: limits[0].bucket["a"]: a value is required',
        ),
        (
            "limits: [{requests: 1}]\nassignment_ttl: 2s",
            "limits.yaml:2: assignment_ttl: this must be at least 3",
        ),
        ("limits: [{requests: 1}]\nrebalance_interval: 0.01s", "limits.yaml:2: rebalance_interval"),
        ("limits: [", "limits.yaml:"),
    ],
)
def test_mistakes_are_located(text, error):
    with pytest.raises(ConfigError) as raised:
        parse_settings(text.encode(), "limits.yaml")
    assert error in str(raised.value)
