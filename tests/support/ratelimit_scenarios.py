"""Running one table of scenarios on Matchgate and on Envoy."""

import contextlib
from dataclasses import dataclass, field

from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.configs import bootstrap, cluster, listener, route, route_config
from tests.support.waiting import free_port


@dataclass
class Scenario:
    """A listener with one filter. `calls` are metadata, and `statuses` the initial of each one's status."""

    filter: dict
    calls: list
    statuses: str
    route: dict = field(default_factory=dict)
    action: dict = field(default_factory=dict)
    host: dict = field(default_factory=dict)
    answer: bytes | None = None

    def listener(self, name, port):
        routes = route_config([route(action=self.action, **self.route)], **self.host)
        return listener(
            port, [{"name": "limit", "typed_config": self.filter}], name=name, route_config=routes
        )


def per_filter(config):
    return {"typed_per_filter_config": {"limit": config}}


def _telling(pairs):
    """The headers that rate limits touch. Tests give theirs names that start with `t-`."""
    return sorted(pair for pair in pairs if pair[0].startswith("t-") or "ratelimit" in pair[0])


class Bench(contextlib.ExitStack):
    """A proxy that serves every scenario, and its backend."""

    def __init__(self, run_proxy, scenarios, clusters=()):
        super().__init__()
        self.ports = {name: free_port() for name in scenarios}
        with contextlib.ExitStack() as starting:
            self.backend = starting.enter_context(EchoBackend())
            listeners = [scenario.listener(name, self.ports[name]) for name, scenario in scenarios.items()]
            config = bootstrap(listeners, [cluster("backend", self.backend.port), *clusters])
            self.proxy = starting.enter_context(run_proxy(config))
            self.push(starting.pop_all())

    def call(self, name, metadata=()):
        """What the client saw, and what the backend did."""
        before = len(self.backend.calls)
        with channel_to(self.ports[name]) as channel:
            outcome = unary(channel, metadata=metadata)
        return {
            "status": outcome.status,
            "details": outcome.details,
            "headers": _telling([*outcome.headers.items(), *outcome.trailers.items()]),
            "backend": [_telling(call.metadata) for call in self.backend.calls[before:]],
        }


def initials(seen):
    return "".join(call["status"][0] for call in seen)
