SETTINGS = {"allowed": list, "max_message_bytes": 1024}


def on_request_headers(call):
    tenant = call.request_headers.get("x-tenant")
    if tenant not in call.settings["allowed"]:
        call.count("unknown_tenant")
        call.deny("PERMISSION_DENIED", "unknown tenant")


def on_request_message(call, message):
    if len(message) > call.settings["max_message_bytes"]:
        call.deny("RESOURCE_EXHAUSTED", "message too large")
