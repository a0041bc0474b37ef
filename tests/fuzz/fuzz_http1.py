"""Coverage-guided fuzzing of HTTP/1.1's framing in both roles. docs/http1.md says how to run it.

Nothing may raise, how the bytes are cut may not matter, and a body must be the one that h11 finds.
"""

import sys

import atheris

with atheris.instrument_imports(include=["proxy"]):
    from tests.proxy.http1.rig import read_by_h11, whole_messages

REQUEST, RESPONSE = b"POST / HTTP/1.1\r\nhost: h\r\n", b"HTTP/1.1 200 OK\r\n"
FRAMINGS = [
    b"",
    b"content-length: ",
    b"transfer-encoding: chunked\r\n",
    b"transfer-encoding: chunked\r\n\r\n",
]


def play(data):
    if len(data) < 3:
        return
    is_server, step = bool(data[0] & 1), data[1] % 16 + 1
    start = (REQUEST if is_server else RESPONSE) + FRAMINGS[data[0] >> 2 & 3] if data[0] & 2 else b""
    text = start + data[2:]
    whole = whole_messages(is_server, [text])
    in_pieces = whole_messages(is_server, [text[at : at + step] for at in range(0, len(text), step)])
    # A backend's second response is in time only if a cut falls just before it.
    assert whole == in_pieces if is_server else whole[:1] == in_pieces[:1]
    for ours, theirs in zip(whole, read_by_h11(is_server, text), strict=False):
        assert ours.body == theirs.body


if __name__ == "__main__":
    atheris.Setup(sys.argv, play)
    atheris.Fuzz()
