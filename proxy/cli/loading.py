"""Loading a config for the commands that do not serve it."""

from dataclasses import replace
from pathlib import Path

from config.build.bootstrap import Bootstrap, load_bootstrap
from config.build.builder import Builder
from config.build.snapshot import Snapshot
from proxy.process.settings import ConfigFlags


def load_offline(config_path: Path, flags: ConfigFlags) -> tuple[Bootstrap, Snapshot]:
    """Raises ConfigError, with a line for each mistake."""
    bootstrap = load_bootstrap(config_path)
    return bootstrap, build_offline(bootstrap, flags)


def build_offline(bootstrap: Bootstrap, flags: ConfigFlags) -> Snapshot:
    node = bootstrap.message.node
    environment = replace(
        flags.suited_to(bootstrap).environment(), node=node, tracing=bootstrap.message.tracing
    )
    return bootstrap.build_static(Builder(environment, bootstrap.cluster_defaults))
