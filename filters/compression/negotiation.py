"""Which encoding a client's `accept-encoding` asks for."""

from collections.abc import Mapping

MAX_ACCEPTED_ENCODINGS = 32  # further ones are not read


def choose_encoding(accepted: bytes, offered: Mapping[bytes, bool]) -> bytes | None:
    """`offered` is in chain order, and says of each whether it wins a tie. Else the client's order does."""
    weights = []
    for entry in accepted.lower().split(b",", MAX_ACCEPTED_ENCODINGS)[:MAX_ACCEPTED_ENCODINGS]:
        name, _, parameter = entry.partition(b";")
        key, _, value = parameter.partition(b"=")
        try:
            weights.append((name.strip(), float(value) if key.strip() == b"q" else 1.0))
        except ValueError:
            continue
    refused = {name for name, weight in weights if not weight}
    usable = [name for name in offered if name not in refused]
    best, best_weight = None, 0.0
    for name, weight in weights:
        wins_tie = weight == best_weight and name in usable and offered[name]
        if (weight > best_weight or wins_tie) and name in (*usable, b"identity", b"*"):
            best, best_weight = name, weight
    return next(iter(usable), None) if best == b"*" else best
