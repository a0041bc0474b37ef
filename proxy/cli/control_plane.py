"""`matchgate control-plane`."""

import ipaddress
import signal
import ssl
import threading
import time
from pathlib import Path

import click
import grpc

from config.loading.xds_types import APIS
from config.xds.watching import POLL_INTERVAL, FileChanges
from filters.core.base.sparse_log import printable
from filters.core.reading.addresses import join_address, split_host_and_port
from filters.core.reading.errors import ConfigError, Problem
from proxy.cli.options import config_flags
from proxy.process.settings import ConfigFlags
from proxy.servers.control_plane.folder import Folder
from proxy.servers.control_plane.server import ControlPlane, Event, Presence

_EXAMPLES = """\b
Examples:
  matchgate control-plane examples/control_plane
  matchgate control-plane xds/ --check
  matchgate control-plane xds/ --listen 0.0.0.0:18000 \\
      --tls-cert server.pem --tls-key server.key --tls-client-ca nodes.pem
"""

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command(epilog=_EXAMPLES)
@click.argument("directory", metavar="DIR", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option(
    "--listen", default="127.0.0.1:18000", show_default=True, metavar="HOST:PORT", help="Where to serve."
)
@click.option("--tls-cert", type=_FILE, help="Serve TLS with this certificate chain (PEM).")
@click.option("--tls-key", type=_FILE, help="The private key of --tls-cert (PEM).")
@click.option("--tls-client-ca", type=_FILE, help="Admit only nodes with a certificate from this CA (PEM).")
@click.option("--check", "check_only", is_flag=True, help="Check the folder and exit.")
@click.option(
    "--schema-only",
    is_flag=True,
    help="Check only field names, types and CEL, so that Envoy can be sent what Matchgate would refuse.",
)
@config_flags
def command(
    directory: Path,
    listen: str,
    tls_cert: Path | None,
    tls_key: Path | None,
    tls_client_ca: Path | None,
    check_only: bool,
    schema_only: bool,
    flags: ConfigFlags,
) -> None:
    """Serve the resources or the short file in DIR over ADS, and push each change that passes its check."""
    if (address := split_host_and_port(listen)) is None:
        raise click.BadParameter("expected HOST:PORT, such as 127.0.0.1:18000", param_hint="--listen")
    credentials = _credentials(tls_cert, tls_key, tls_client_ca)
    environment = flags.environment()
    folder = Folder(directory, environment, schema_only)
    changes = FileChanges()
    changes.poll(folder.files())
    catalog, warnings = folder.load()
    changes = FileChanges(reported=folder.inlined_files | changes.latest)
    _warn(warnings + folder.policy_warnings())
    count = sum(map(len, catalog.values()))
    if check_only:
        click.echo(f"{directory}: {count} valid resources")
        return
    if tls_client_ca is None and not _is_loopback(address.host):
        click.echo("warning: without --tls-client-ca, whoever can connect can read every resource", err=True)

    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    with ControlPlane(listen, credentials=credentials, on_event=_show) as plane:
        plane.publish_catalog(catalog)
        _say(f"serving {count} resources from {directory} on {join_address(address.host, plane.port)}")
        while not stop.wait(POLL_INTERVAL):
            if changes.poll(_files_or_none(folder)):
                _reload(folder, plane)


def _files_or_none(folder: Folder) -> list[Path]:
    try:
        return [*folder.files(), *map(Path, folder.inlined_files)]
    except ConfigError:
        return []  # which is a change, and the load that follows says why


def _reload(folder: Folder, plane: ControlPlane) -> None:
    try:
        catalog, warnings = folder.load()
    except ConfigError as error:
        for problem in error.problems:
            click.echo(f"error: {problem}", err=True)
        _say("the change was not pushed; the last good resources stay")
        return
    _warn(warnings)
    _say(f"the folder changed; serving {sum(map(len, catalog.values()))} resources")
    plane.publish_catalog(catalog)
    _warn(folder.policy_warnings())  # only now, so that the push does not wait for it


def _warn(warnings: list[Problem]) -> None:
    for warning in warnings:
        click.echo(f"warning: {warning}", err=True)


def _show(event: Event) -> None:
    node = f"node {event.node[:200]!r}"
    if isinstance(event, Presence):
        variant = "delta" if event.delta else "state of the world"
        _say(f"{node} connected from {event.peer} ({variant})" if event.connected else f"{node} left")
    elif event.error is None:
        _say(f"{node} ACK {APIS[event.kind].short_name} {event.version}")
    else:
        _say(f"{node} NACK {APIS[event.kind].short_name} {event.version}: {event.error}")


def _say(line: str) -> None:
    click.echo(f"{time.strftime('%H:%M:%S')} {printable(line)}")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _credentials(
    cert: Path | None, key: Path | None, client_ca: Path | None
) -> grpc.ServerCredentials | None:
    if not (cert or key or client_ca):
        return None
    if cert is None or key is None:
        raise click.UsageError("TLS needs both --tls-cert and --tls-key")
    # grpcio would only say that it cannot listen.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(cert, key, password=b"")
    except OSError:
        raise click.UsageError(
            f"{cert} and {key} are not a PEM certificate and its unencrypted key"
        ) from None
    if client_ca is not None:
        try:
            context.load_verify_locations(client_ca)
        except OSError:
            raise click.UsageError(f"{client_ca} holds no certificate in PEM form") from None
    return grpc.ssl_server_credentials(
        [(key.read_bytes(), cert.read_bytes())],
        root_certificates=client_ca.read_bytes() if client_ca else None,
        require_client_auth=client_ca is not None,
    )
