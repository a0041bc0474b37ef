"""Short files for tests."""

import re
import textwrap
from urllib.parse import unquote

import yaml
from click.testing import CliRunner

from filters.core.base.status import Status
from proxy.cli.main import main
from tests.support import tokens
from tests.support.http1_peers import Client
from tests.support.processes import MATCHGATE, ROOT, Process

SAMPLES = ROOT / "tests/config/short/version_1"
HEAD = "matchgate: 1\nbackends: {shop: 127.0.0.1:50051}\n"


def write(folder, content, name="policy.yaml"):
    """`content` is text, or data to write as YAML. Beside it go keys.json and shop.proto."""
    if not (folder / "keys.json").exists():
        (folder / "keys.json").write_text(tokens.key_set("ES256"))
        (folder / "shop.proto").write_bytes((SAMPLES / "shop.proto").read_bytes())
    text = textwrap.dedent(content) if isinstance(content, str) else yaml.safe_dump(content, sort_keys=False)
    draft = folder / ".draft"
    draft.write_text(text, encoding="utf-8")
    return draft.replace(folder / name)


def command(*arguments):
    """Runs it in this process."""
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def expanded(path, *flags):
    result = command("expand", "-c", path, *flags)
    assert result.exit_code == 0, result.output
    return yaml.load(result.stdout, yaml.CSafeLoader)


def run_short(path, port, *flags, **options):
    return Process([MATCHGATE, "run", "-c", path, *flags], [port], **options)


def write_certificates(folder, pki, *names):
    leaf = pki.issue("127.0.0.1", "localhost", *names)
    for name, content in (("ca.crt", pki.pem), ("tls.key", leaf.key), ("tls.crt", leaf.chain)):
        (folder / name).write_bytes(content)
    return leaf


def web_call(port, method, message=b"", headers=(), tls=None):
    """A gRPC-Web call by HTTP/1.1. Gives its status, its status message and the response."""
    body = b"\0" + len(message).to_bytes(4) + message
    fields = {"host": "localhost", "content-type": "application/grpc-web+proto", **dict(headers)}
    head = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
    with Client(port, tls) as client:
        got = client.ask(
            f"POST {method} HTTP/1.1\r\n{head}content-length: {len(body)}\r\n\r\n".encode() + body
        )
    status = got.get(b"grpc-status") or re.search(rb"grpc-status: ?(\d+)", got.body)[1]
    return Status(int(status)).name, unquote((got.get(b"grpc-message") or b"").decode()), got
