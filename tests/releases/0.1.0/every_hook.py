"""A filter that uses all that the manual of 0.1.0 promised to hooks."""

SETTINGS = {"word": str, "amount": 2}


def on_settings(settings):
    settings["word"] = settings["word"].upper()


async def on_request_headers(call):
    if call.path == "/a.B/Deny":
        return call.deny(status="NOT_FOUND", message="no", headers={"x-why": "rule"})
    if call.path == "/a.B/Reply":
        return call.reply(http_status=401, body=b"who?", headers={"x-why": "rule"})
    assert isinstance(call.route, str)
    assert (call.status, call.response_headers, call.response_trailers) == (None, None, None)
    headers = call.request_headers
    assert headers.get_all("X-Old") == ["1"]
    del headers["x-old"]
    for value in (call.path, call.client_address, call.client_identity, call.settings["word"]):
        headers.add("x-seen", value)
    plan = await call.http("plans", "POST", "/plan", body=b"body", headers={"x-user": "me"}, timeout=5)
    echo = await call.grpc("echo", "/a.Echo/Say", b"abc", headers={"x-user": "me"}, timeout=5)
    side = [str(plan.status), plan.headers["x-plan"], plan.body.decode(), echo.decode()]
    try:
        await call.grpc("down", "/a.Echo/Say", b"")
    except call.SideCallError as error:
        assert error.message == "later"
        side.append(error.status)
    headers["x-side"] = ",".join(side)
    call.state["kept"] = "state"
    call.metadata["mine"] = {"kept": "metadata"}
    call.count("calls", amount=call.settings["amount"])
    return call.reroute()


def on_request_message(call, message):
    return call.DROP if message == b"drop" else message.upper()


def on_response_headers(call):
    if call.state:
        call.response_headers["x-kept"] = f"{call.state['kept']},{call.metadata['mine']['kept']}"


def on_response_message(call, message):
    return message + b"!"


def on_response_trailers(call):
    call.response_trailers["x-status"] = call.status


def on_done(call):
    call.shared.setdefault("ended", []).append(call.status)
