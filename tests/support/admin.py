"""A client for the admin server."""

import json
import re
import urllib.error
import urllib.request

_opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(port, path, body=None):
    """The status and text of a GET, or with `body` of a POST of JSON."""
    request = urllib.request.Request(f"http://127.0.0.1:{port}{path}")
    if body is not None:
        request.data = json.dumps(body).encode()
        request.add_header("content-type", "application/json")
    try:
        with _opener.open(request, timeout=60) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def fetch_json(port, path, body=None):
    return json.loads(fetch(port, path, body)[1])


def metric(port, name, **labels):
    """The sum of the series of that name which carry these labels."""
    lines = re.findall(rf"^{name}(\{{.*\}})? (\S+)$", fetch(port, "/stats/prometheus")[1], re.MULTILINE)
    wanted = [f'{label}="{value}"' for label, value in labels.items()]
    return sum(float(value) for found, value in lines if all(pair in found for pair in wanted))
