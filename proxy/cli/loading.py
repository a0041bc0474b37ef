"""Loading a config for the commands that do not serve it."""

from dataclasses import replace
from pathlib import Path

from config.build.bootstrap import Bootstrap, load_bootstrap
from config.build.builder import Builder
from config.build.snapshot import Snapshot
from proxy.cli.options import Policy


def load_offline(config_path: Path, policy: Policy) -> tuple[Bootstrap, Snapshot]:
    """Raises ConfigError, with a line for each mistake."""
    bootstrap = load_bootstrap(config_path)
    environment = replace(policy.environment(), node_cluster=bootstrap.message.node.cluster)
    return bootstrap, bootstrap.build_static(Builder(environment))
