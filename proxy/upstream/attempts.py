"""Whether, when and where a call is sent again, once its first attempt has failed."""

from filters.core.base.headers import Headers
from filters.routing.retries import RetryPolicy
from proxy.upstream.cluster import Cluster
from proxy.upstream.host import Host
from proxy.upstream.retry_priorities import PreviousPriorities

MAX_REFUSALS = 16
_REFUSAL_PAUSE_SECONDS = 0.01  # times the refusals past the second: about a second in all
# How often to ask the balancer for a host that has not been tried, after a refusal.
_PICKS_FOR_ANOTHER_HOST = 8


class Attempts:
    __slots__ = ("_counted", "_priorities", "_tried", "is_used_up", "refusals", "retries")

    def __init__(self) -> None:
        self.refusals = 0
        self.retries = 0
        self.is_used_up = False  # the policy's count of retries
        self._tried: set[Host | None] = set()
        self._priorities: PreviousPriorities | None = None
        self._counted = False  # among the cluster's active retries

    def count_refusal(self, cluster: Cluster) -> float:
        """The pause before the next attempt. None at first: a GOAWAY or a race with a limit needs none."""
        self.refusals += 1
        cluster.stats.retries["refused"].value += 1
        return _REFUSAL_PAUSE_SECONDS * max(0, self.refusals - 2)

    def delay_of_retry(self, policy: RetryPolicy, outcome: object) -> float:
        return policy.delay(self.retries - 1, outcome if isinstance(outcome, Headers) else None)

    def allow_retry(self, cluster: Cluster, policy: RetryPolicy, failed_host: Host | None) -> bool:
        """Takes one retry from the policy and from the cluster's circuit breaker, if both have one."""
        self.release(cluster)
        stats, breakers = cluster.stats, cluster.spec.breakers
        limit = max(breakers.max_retries, breakers.retry_share * stats.active_calls.value)
        if self.retries >= policy.retries or stats.active_retries.value >= limit:
            self.is_used_up = self.retries >= policy.retries
            return False
        self.retries += 1
        self._tried.add(failed_host)
        if policy.attempts_per_priority and failed_host is not None:
            self._priorities = self._priorities or PreviousPriorities(policy.attempts_per_priority)
            self._priorities.note(failed_host)
        self._counted = True
        stats.active_retries.value += 1
        stats.retries["policy"].value += 1
        return True

    def release(self, cluster: Cluster) -> None:
        cluster.stats.active_retries.value -= self._counted
        self._counted = False

    def host_for_owed_run(self, cluster: Cluster, failed_host: Host | None) -> Host | None:
        """A backend that sent GOAWAY has often stopped listening too, and the call is still owed its run."""
        if not 0 < self.refusals < MAX_REFUSALS:
            return None
        self._tried.add(failed_host)
        for _ in range(_PICKS_FOR_ANOTHER_HOST):
            if (host := cluster.pick(None)) not in self._tried:
                return host
        return None

    def pick(self, cluster: Cluster, call_hash: int | None, policy: RetryPolicy | None) -> Host | None:
        host = self._pick_once(cluster, call_hash)
        if policy is None:
            return host
        for _ in range(policy.host_picks):
            if host is None or not policy.passes_over(host in self._tried, host.endpoint.metadata):
                break
            # Without the hash, which would only find the same host.
            host = self._pick_once(cluster, None)
        return host

    def _pick_once(self, cluster: Cluster, call_hash: int | None) -> Host | None:
        elsewhere = None if self._priorities is None else self._priorities.pick(cluster)
        return elsewhere or cluster.pick(call_hash)
