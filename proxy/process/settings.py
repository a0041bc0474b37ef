"""What the command line tells a process. Plain data, so that it can be sent to a worker."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal

from filters.core.reading.errors import ConfigError, Problem
from proxy.net.limits import ServeOptions

if TYPE_CHECKING:
    from config.build.bootstrap import Bootstrap
    from config.resources.clusters.defaults import ClusterDefaults
    from filters.core.chain.api import Environment
    from filters.core.chain.context import Services


@dataclass(frozen=True, slots=True)
class ConfigFlags:
    """The flags that change how config is read."""

    profile: Literal["envoy", "grpc"] = "envoy"
    cel_unrestricted: bool = False
    python_filters: tuple[str, ...] = ()  # each is NAME=PATH
    # Those files as first read, so that a worker which starts later runs the same code as the others.
    python_texts: dict[str, bytes] = field(default_factory=dict, compare=False)
    ignore_newer_fields: bool = field(default=False, kw_only=True)
    cel_engine: str = field(default="compiled", kw_only=True)

    def suited_to(self, bootstrap: "Bootstrap") -> "ConfigFlags":
        """A short file has all of CEL. It takes nothing over xDS, so no other config gains by that."""
        if bootstrap.short is None:
            return self
        if self.profile != "envoy":
            cause = "a short file cannot be read under --profile grpc"
            raise ConfigError(Problem(bootstrap.document.name, cause))
        return replace(self, cel_unrestricted=True)

    def environment(self, services: "Services | None" = None) -> "Environment":
        """Without `services` the config can be built and explained, but cannot serve."""
        from filters.core.chain.api import Environment
        from filters.core.chain.context import Options
        from filters.core.chain.offline import OfflineServices
        from filters.python.registry import PythonRegistry
        from filters.registry import BUILT_IN

        options = Options(
            self.profile,
            self.cel_unrestricted,
            ignore_newer_fields=self.ignore_newer_fields,
            cel_engine=self.cel_engine,
        )
        registry = PythonRegistry(BUILT_IN, self.python_filters, self.python_texts)
        return Environment(services or OfflineServices(), options, registry=registry)


@dataclass(frozen=True, slots=True)
class WorkerSettings:
    """The first thing that a worker is sent."""

    flags: ConfigFlags
    options: ServeOptions
    node: bytes  # the bootstrap's
    cluster_defaults: "ClusterDefaults | None" = None
    tracing: bytes = b""  # the bootstrap's
