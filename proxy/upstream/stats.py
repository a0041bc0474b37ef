"""A cluster's metrics. Its circuit breakers read the gauges."""

from filters.core.base.metrics import Counter, Metrics


class ClusterStats:
    def __init__(self, metrics: Metrics, cluster: str) -> None:
        def counter(name: str, help: str, **labels: str) -> Counter:
            return metrics.counter(f"matchgate_upstream_{name}_total", help, cluster=cluster, **labels)

        def gauge(name: str, help: str) -> Counter:
            return metrics.gauge(f"matchgate_upstream_{name}", help, cluster=cluster)

        def by(label: str, values: str, name: str, help: str) -> dict[str, Counter]:
            return {value: counter(name, help, **{label: value}) for value in values.split()}

        self.calls = counter("calls", "Streams opened to backends; a call that is sent again counts again.")
        self.active_calls = gauge("active_calls", "Calls that are open or wait for a connection.")
        self.pending_calls = gauge("pending_calls", "Calls that wait for a connection.")
        self.active_retries = gauge("active_retries", "Calls that are being retried by policy.")
        self.connections = counter("connections", "Connections opened to backends.")
        self.active_connections = gauge("active_connections", "Connections that are open or opening.")
        self.connect_failures = counter("connect_failures", "Connections that could not be made.")
        self.retries = by("cause", "refused policy", "retries", "Calls sent again.")
        self.failures = by(
            "cause",
            "no_host dropped overflow connect refused reset timeout",
            "failures",
            "Calls that ended with no whole response from a backend.",
        )
        self.health_checks = by("outcome", "passed failed", "health_checks", "Health checks.")
        self.ejections = counter("ejections", "Hosts ejected as outliers.")
