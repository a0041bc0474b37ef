"""Spoils valid configs at random, in supported and unsupported fields alike."""

from google.protobuf import any_pb2
from google.protobuf.descriptor import FieldDescriptor as Field
from google.protobuf.message import DecodeError

from config.loading.types import find_message_class
from config.report.supported import supported_fields

TEXTS = [
    *(
        "",
        "",
        "a",
        "backend",
        "x-a",
        ":path",
        ":status",
        "host",
        "connection",
        "*",
        "*.a",
        "/",
        "/a.B/C",
        "-1",
    ),
    *(
        "\0",
        "a\nb",
        " a ",
        "\u00e9\U0001f600",
        "a" * 300,
        "%",
        "%REQ(a)%",
        "%START_TIME(\0)%",
        "%ENVIRONMENT(\0)%",
    ),
    *(
        "(",
        "(a)|b*",
        "\\9",
        "127.0.0.1",
        "::1",
        "::1%\0",
        "a..b",
        "unix:",
        "unix:/\0",
        "dns:///a:1",
        "http://[",
    ),
    *(
        "true",
        "request.path ==",
        "request.path",
        "5xx",
        "tls",
        "P-256",
        "X25519",
        "ALL",
        "\u00b2",
        "envoy.lb",
    ),
]
NUMBERS = [0, 0, 1, 1, 2, 33, 100, 129, 200, 65535, 65536, 2**31 - 1, 2**32 - 1, 2**63 - 1, -1, -(2**31)]
FLOATS = [0.0, 0.5, 1.0, -1.0, 101.0, 1e30, float("inf"), float("nan")]
SUPPORTED = supported_fields()
PACKABLE = [name for name in SUPPORTED if name.startswith(("envoy.extensions", "xds.", "envoy.type.matcher"))]
DEEPEST = 7


def spoil(message, random):
    """Changes one message somewhere inside, also within an `Any`."""
    places = list(_walk(message))
    target = random.choice(places)
    if (
        isinstance(target, any_pb2.Any)
        and (inner := _unpacked(target)) is not None
        and random.random() < 0.95
    ):
        spoil(inner, random)
        target.value = inner.SerializeToString()
    else:
        fill(target, random)


def fill(message, random, depth=0):
    if isinstance(message, any_pb2.Any) and random.random() < 0.9:
        inner = find_message_class(random.choice(PACKABLE))()
        fill(inner, random, depth + 1)
        message.Pack(inner)
        return
    fields = list(message.DESCRIPTOR.fields)
    known = [field for field in fields if field.name in SUPPORTED.get(message.DESCRIPTOR.full_name, ())]
    for _ in range(random.choice((1, 2, 3)) if depth else 1):
        if fields and depth < DEEPEST:
            _set(message, random.choice(known if known and random.random() < 0.95 else fields), random, depth)


def _set(message, field, random, depth):
    if not depth and random.random() < 0.15:
        message.ClearField(field.name)
        return
    holder = getattr(message, field.name)
    try:
        if field.message_type is None:
            value = _scalar(field, random)
            holder.append(value) if field.is_repeated else setattr(message, field.name, value)
        elif field.message_type.GetOptions().map_entry:
            key, value = (_scalar(part, random) for part in field.message_type.fields)
            if value is None:
                fill(holder[key], random, depth + 1)
            else:
                holder[key] = value
        else:
            child = holder.add() if field.is_repeated else holder
            child.SetInParent()
            fill(child, random, depth + 1)
    except ValueError:
        pass  # a number that the field's type cannot hold


def _scalar(field, random):
    match field.cpp_type:
        case Field.CPPTYPE_MESSAGE:
            return None
        case Field.CPPTYPE_STRING if field.type == Field.TYPE_BYTES:
            return random.choice([random.choice(TEXTS).encode(), random.randbytes(6)])
        case Field.CPPTYPE_STRING:
            return random.choice(TEXTS)
        case Field.CPPTYPE_BOOL:
            return random.random() < 0.7
        case Field.CPPTYPE_ENUM:
            return random.choice([*field.enum_type.values_by_number, 77])
        case Field.CPPTYPE_DOUBLE | Field.CPPTYPE_FLOAT:
            return random.choice(FLOATS)
    return random.choice(NUMBERS)


def _walk(message):
    """Each message inside. An `Any` comes as often as it holds messages, so that all are equally likely."""
    inner = _unpacked(message) if isinstance(message, any_pb2.Any) else None
    yield from [message] * (1 if inner is None else sum(1 for _ in _walk(inner)))
    for field, value in message.ListFields():
        if field.message_type is None:
            continue
        if not field.message_type.GetOptions().map_entry:
            children = value if field.is_repeated else [value]
        elif field.message_type.fields_by_name["value"].message_type:
            children = [value[key] for key in sorted(value)]
        else:
            continue
        for child in children:
            yield from _walk(child)


def _unpacked(packed):
    found = find_message_class(packed.type_url.rpartition("/")[2])
    try:
        return found and found.FromString(packed.value)
    except DecodeError:
        return None
