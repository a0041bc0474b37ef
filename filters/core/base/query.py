"""The query of a request's `:path`."""


def query_pairs(path: bytes) -> list[tuple[bytes, bytes]]:
    """Each parameter's name and value, in order and as they were sent: no escape is decoded."""
    return [pair.partition(b"=")[::2] for pair in path.partition(b"?")[2].split(b"&") if pair]
