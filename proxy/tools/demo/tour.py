"""The calls that the demo makes. Every verdict shown is what the client got."""

import queue
from typing import Any

import click
import grpc

from proxy.tools.demo.services import STAMP, TOKEN
from proxy.tools.demo.stack import FIRST_EXEMPTION, DemoError, Stack, exemption_for

_TIMEOUT = 60.0


def show_stack(stack: Stack) -> None:
    click.secho("Running on 127.0.0.1", bold=True)
    names = {"xds": "management server", "proxy": "Matchgate", "admin": "its admin page"}
    for name, port in stack.ports.items():
        click.echo(f"  {names.get(name, name):<18} port {port}")


def give_tour(stack: Stack) -> None:
    """Raises DemoError if a verdict is not the one that the policy calls for."""
    options = [("grpc.enable_http_proxy", 0)]
    with grpc.insecure_channel(f"127.0.0.1:{stack.ports['proxy']}", options) as channel:
        _heading("ext_authz: a call skips the authorizer if", FIRST_EXEMPTION)
        _say(channel, "PERMISSION_DENIED", "globex")
        _say(channel, "OK", "globex", TOKEN)
        _heading("Local rate limit: two calls for the tenant free")
        for expected in ("OK", "OK", "RESOURCE_EXHAUSTED"):
            _say(channel, expected, "free")
        _heading("ext_proc: only for the tenant acme")
        _say(channel, "OK", "acme")

        _heading("A stream stays open while the management server pushes a new matcher")
        outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        chat = channel.stream_stream("/demo.Echo/Chat")
        stream = chat(iter(outbox.get, None), metadata=[("x-tenant", "acme")], timeout=10 * _TIMEOUT)
        try:
            _chat(stream, outbox, "before the swap")
            changed = exemption_for(["free"])
            click.echo(f"  pushed  {click.style(changed, fg='cyan')}")
            click.echo(f"  the proxy serves version {stack.push(changed)}")
            _say(channel, "PERMISSION_DENIED", "acme")
            _say(channel, "OK", "acme", TOKEN)
            _chat(stream, outbox, "after the swap")
        finally:
            outbox.put(None)
        _show("Chat  the stream ends", stream.code().name, "", "OK")

        _heading("Why was acme denied?", "GET /explain?path=/demo.Echo/Say&header=x-tenant:acme")
        steps = stack.admin("/explain?path=/demo.Echo/Say&header=x-tenant:acme")["steps"]
        _show_steps([step for step in steps if step["facts"].get("name") == "authorization"], 1)


def show_ways_to_play(stack: Stack) -> None:
    port = stack.ports["proxy"]
    _heading("Still running; press Ctrl-C to stop")
    click.echo(f"  Admin page:  http://127.0.0.1:{stack.ports['admin']}/")
    click.echo(f"  Edit rules:  {stack.listener_file}")
    click.echo("  Make a call:")
    click.echo(
        f"    printf '\\0\\0\\0\\0\\2hi' | curl -si --http2-prior-knowledge --data-binary @- -o - \\\n"
        f"      -H content-type:application/grpc -H te:trailers \\\n"
        f"      -H x-tenant:acme -H 'authorization: {TOKEN}' \\\n"
        f"      http://127.0.0.1:{port}/demo.Echo/Say\n"
    )
    for protocol, body, kind in (
        ("gRPC-Web", "AAAAAAQKAmhp -H accept:application/grpc-web-text", "grpc-web-text"),
        ("JSON", """'{"text": "hi"}'""", "json"),
    ):
        click.echo(
            f"  As {protocol}:\n"
            f"    curl -si -d {body} -H content-type:application/{kind} \\\n"
            f"      -H 'authorization: {TOKEN}' http://127.0.0.1:{port}/demo.Echo/Say\n"
        )


def _heading(text: str, code: str = "") -> None:
    click.secho(f"\n{text}", bold=True)
    if code:
        click.secho(f"  {code}", fg="cyan")


def _say(channel: Any, expected: str, tenant: str, token: str = "") -> None:
    metadata = [("x-tenant", tenant), *([("authorization", token)] if token else [])]
    try:
        _, call = channel.unary_unary("/demo.Echo/Say").with_call(b"hello", _TIMEOUT, metadata)
    except grpc.RpcError as error:
        call = error
    stamp = dict(call.initial_metadata() or ()).get(STAMP)
    remark = f"{STAMP}: {stamp}" if stamp else call.details() or ""
    _show(f"Say   tenant {tenant}, {'with a' if token else 'no'} token", call.code().name, remark, expected)


def _chat(stream: Any, outbox: "queue.SimpleQueue[bytes | None]", text: str) -> None:
    outbox.put(text.encode())
    try:
        click.echo(f"  {'Chat  tenant acme, no token':<36}echoed {next(stream).decode()!r}")
    except grpc.RpcError as error:
        raise DemoError(f"the stream was cut: {error.code().name}") from None


def _show(what: str, status: str, remark: str, expected: str) -> None:
    verdict = click.style(status, fg="green" if status == "OK" else "red")
    click.echo(f"  {what:<36}{verdict}" + (f"  {remark}" if remark else ""))
    if status != expected:
        raise DemoError(f"that should have been {expected}")


def _show_steps(steps: list[dict[str, Any]], depth: int) -> None:
    for step in steps:
        click.echo("  " * depth + step["text"])
        _show_steps(step["steps"], depth + 1)
