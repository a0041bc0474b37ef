"""For `http.server` handlers. Imports nothing, as peers in other environments use it too."""


def body_of(request):
    """Envoy sends it in chunks."""
    if "content-length" in request.headers:
        return request.rfile.read(int(request.headers["content-length"]))
    body = b""
    while chunk := request.rfile.read(int(request.rfile.readline(), 16) + 2)[:-2]:
        body += chunk
    return body
