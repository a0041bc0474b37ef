"""Starting and stopping the demo's servers. The proxy and the management server are the real commands."""

import contextlib
import json
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from proxy.tools.demo import services

_WAIT_SECONDS = 120.0
# Loopback needs no proxy, whatever the environment says.
_opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class DemoError(Exception):
    pass


def exemption_for(tenants: Sequence[str]) -> str:
    """The CEL expression under which a call skips the authorizer."""
    return f"'x-tenant' in request.headers && request.headers['x-tenant'] in {list(tenants)}"


FIRST_EXEMPTION = exemption_for(["acme", "free"])


@dataclass(slots=True)
class Stack:
    ports: dict[str, int]
    folder: Path
    children: list["subprocess.Popen[bytes]"]

    @property
    def listener_file(self) -> Path:
        return self.folder / "resources" / "listener.yaml"

    @property
    def log_file(self) -> Path:
        return self.folder / "log"

    def write_listener(self, exemption: str) -> None:
        template = Template(files(__package__).joinpath("listener.yaml").read_text(encoding="utf-8"))
        draft = self.folder / "draft"
        draft.write_text(
            template.substitute(
                proxy_port=self.ports["proxy"], exemption=exemption, descriptors=services.descriptors()
            ),
            encoding="utf-8",
        )
        draft.replace(self.listener_file)

    def push(self, exemption: str) -> str:
        """Changes the matcher, and returns the listeners' version once the proxy has taken it."""
        before = self._live_version()
        self.write_listener(exemption)
        self.wait_for(lambda: self._live_version() != before, "the proxy to take the new matcher")
        return self._live_version()

    def admin(self, path: str) -> Any:
        with _opener.open(f"http://127.0.0.1:{self.ports['admin']}{path}", timeout=_WAIT_SECONDS) as response:
            return json.load(response)

    def wait_for(self, condition: Callable[[], object], what: str) -> None:
        deadline = time.monotonic() + _WAIT_SECONDS
        while self.is_running and time.monotonic() < deadline:
            with contextlib.suppress(OSError):
                if condition():
                    return
            time.sleep(0.02)
        raise DemoError(f"gave up waiting for {what}:\n{self.log_file.read_text(errors='replace')}")

    @property
    def is_running(self) -> bool:
        return all(child.poll() is None for child in self.children)

    def _live_version(self) -> str:
        (listener,) = self.admin("/xds")["types"]["lds"]["resources"]
        return str(listener["live_version"])


def free_port(preferred: int = 0) -> int:
    """The preferred port of loopback if it is free, or else any that is."""
    with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", preferred)) as probe:
        return int(probe.getsockname()[1])
    return free_port()


@contextlib.contextmanager
def running_stack(proxy_port: int = 0, admin_port: int = 0, concurrency: int = 1) -> Iterator[Stack]:
    with contextlib.ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="matchgate-demo-")))
        stack = Stack({}, folder, [])
        for name in ("backend", "authorizer", "processor"):
            server, stack.ports[name] = getattr(services, f"start_{name}")()
            cleanup.callback(server.stop, None)
        stack.ports.update(xds=free_port(), proxy=free_port(proxy_port), admin=free_port(admin_port))
        stack.listener_file.parent.mkdir()
        stack.write_listener(FIRST_EXEMPTION)
        (folder / "bootstrap.json").write_text(json.dumps(_bootstrap(stack.ports), indent=2))
        log = cleanup.enter_context(stack.log_file.open("wb"))

        def start(*arguments: object) -> None:
            # -P keeps the working directory, which may hold a config.py, off the import path.
            command = [sys.executable, "-P", "-m", "proxy.cli", *map(str, arguments)]
            child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
            stack.children.append(cleanup.enter_context(child))
            cleanup.callback(child.wait)  # after Ctrl-C, Popen itself waits only a moment
            cleanup.callback(child.terminate)

        start("control-plane", stack.listener_file.parent, "--listen", f"127.0.0.1:{stack.ports['xds']}")
        stack.wait_for(lambda: "serving" in stack.log_file.read_text(), "the management server")
        start("run", "-c", folder / "bootstrap.json", "--drain-time", 1, "--concurrency", concurrency)
        stack.wait_for(lambda: stack.admin("/xds")["ready"], "the proxy")
        yield stack


def _bootstrap(ports: dict[str, int]) -> dict[str, Any]:
    def address(name: str) -> dict[str, Any]:
        return {"address": {"socket_address": {"address": "127.0.0.1", "port_value": ports[name]}}}

    clusters = [
        {
            "name": name,
            "http2_protocol_options": {},
            "load_assignment": {
                "cluster_name": name,
                "endpoints": [{"lb_endpoints": [{"endpoint": address(name)}]}],
            },
        }
        for name in ("backend", "authorizer", "processor", "xds")
    ]
    ads = {"api_type": "GRPC", "grpc_services": [{"envoy_grpc": {"cluster_name": "xds"}}]}
    return {
        "node": {"id": "demo", "cluster": "demo"},
        "admin": address("admin"),
        "dynamic_resources": {"ads_config": ads, "lds_config": {"ads": {}, "initial_fetch_timeout": "0s"}},
        "static_resources": {"clusters": clusters},
    }
