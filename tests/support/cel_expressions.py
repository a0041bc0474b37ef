"""Seeded random, well-typed CEL expressions over `request`, and requests to run them on."""

import re

HEADER_NAMES = ["x-a", "x-b", "x-n"]
HEADER_VALUES = ["", "a", "ab", "acme", "Acme", "a,b", "0", "7", "-3", "1.5", "true", "1h", "é", "9" * 19]
PATHS = ["/shop.Orders/Create", "/shop.Orders/List", "/a.B/C"]

LEAVES = {
    "bool": ["true", "false", "has(request.referer)", "has(request.path)", "has(request.headers.te)"],
    "int": ["0", "1", "-1", "2", "7", "-3", "0x10", "9223372036854775807", "-9223372036854775808"],
    "uint": ["0u", "1u", "2u", "7u", "18446744073709551615u"],
    "double": ["0.0", "1.0", "-1.5", "7.0", "2.5e3", "1e308", "(0.0 / 0.0)"],
    "string": [
        *(f"'{value}'" for value in HEADER_VALUES),
        *(f"request.headers['{name}']" for name in HEADER_NAMES * 3),
        *(f"request.{name}" for name in ("path", "url_path", "host", "method", "query", "referer")),
        r'"\u00e9\n"',
        "'/shop.'",
    ],
    "bytes": ["b''", "b'a'", r"b'\xff\000'", "b'é'"],
    "duration": ["duration('0s')", "duration('1h30m')", "duration('-1.5s')", "duration('25h1ms')"],
    "timestamp": [
        "timestamp('2024-02-29T23:59:59.123456789Z')",
        "timestamp('1969-12-31T23:59:59Z')",
        "timestamp('2021-03-14T01:30:00-08:00')",
    ],
    "ints": ["[1, 2, 7]", "[0]"],
    "strings": ["['a', 'acme', '']", "['7']"],
    "header": [f"'{name}'" for name in HEADER_NAMES],
    "regex": ["'^a'", "'c.e$'", "'^.$'", "'[0-9]+'", "'(?i)ACME|b'", "''"],
    "zone": ["'UTC'", "'America/Los_Angeles'", "'Asia/Kathmandu'", "'-02:30'", "'Nowhere/Land'"],
    "order": ["==", "!=", "<", "<=", ">", ">="],
    "equal": ["==", "!="],
    "math": ["+", "-", "*", "/", "%"],
    "field": [
        *("getFullYear", "getMonth", "getDayOfYear", "getDayOfMonth", "getDate", "getDayOfWeek"),
        *("getHours", "getMinutes", "getSeconds", "getMilliseconds"),
    ],
}
SCALARS = ["bool", "int", "uint", "double", "string", "bytes", "duration", "timestamp"]
FORMS = {
    "bool": [
        *(f"(<{kind}> <order> <{kind}>)" for kind in [*SCALARS, "string", "string", "int"]),
        *["(<bool> && <bool>)", "(<bool> || <bool>)"] * 4,
        "(<bool> && <bool> && <bool> || <bool>)",
        "!(<bool>)",
        "(dyn(<number>) <order> dyn(<number>))",
        "(dyn(<any>) <equal> dyn(<any>))",
        "(dyn(<any>) <order> dyn(<any>))",
        "(dyn(<any>) || <bool>)",
        "(dyn(<any>) != null)",
        "(type(<any>) <equal> type(<any>))",
        "(<ints> <equal> <ints>)",
        "({'k': <int>, 'j': 1} == {'j': <int>, 'k': 1})",
        "(<header> in request.headers)",
        "(<string> in <strings>)",
        "(<int> in <ints>)",
        "(dyn(<number>) in <ints>)",
        "(<string> in {'a': 1, 'acme': 2})",
        *(f"(<string>).{test}(<string>)" for test in ("startsWith", "endsWith", "contains")),
        "(<string>).matches(<regex>)",
        "dyn(<any>).startsWith(<string>)",
    ],
    "int": [
        *["(<int> <math> <int>)"] * 3,
        "-(<int>)",
        *(f"int(<{kind}>)" for kind in ("uint", "string", "timestamp")),
        "int(<double> / 3.0)",
        *(f"size(<{kind}>)" for kind in ("string", "bytes", "ints")),
        "<ints>[<int>]",
        "{'a': <int>, 'acme': 2}[<string>]",
        "(<timestamp>).<field>()",
        "(<timestamp>).<field>(<zone>)",
        *(f"(<duration>).get{unit}()" for unit in ("Hours", "Minutes", "Seconds")),
    ],
    "uint": ["(<uint> <math> <uint>)", "uint(<int>)", "uint(<string>)"],
    "double": [
        *(f"(<double> {op} <double>)" for op in "+-*/"),
        "-(<double>)",
        "double(<int>)",
        "double(<string>)",
    ],
    "string": ["<strings>[<int>]", "{1: <string>, 7: 'a'}[<int>]", "{'f': <string>}.f"],
    "bytes": ["bytes(<string>)"],
    "duration": ["(<duration> + <duration>)", "(<duration> - <duration>)", "(<timestamp> - <timestamp>)"],
    "timestamp": ["(<timestamp> + <duration>)", "(<timestamp> - <duration>)"],
    "ints": ["[<int>, <int>]"],
    "strings": ["[<string>, <string>]"],
}
UNRESTRICTED_FORMS = {
    "bool": [
        *(f"<ints>.{macro}(i, <int> / i <order> <int>)" for macro in ("all", "exists", "exists_one")),
        "<strings>.exists(s, <strings>.all(t, s <order> t || <bool>))",
    ],
    "string": [
        "(string(<string>) + <string>)",
        *(f"string(<{kind}>)" for kind in ("int", "uint", "bytes", "duration")),
    ],
    "bytes": ["(<bytes> + <bytes>)"],
    "ints": ["(<ints> + <ints>)", "<ints>.map(i, i <math> <int>)", "<strings>.map(s, <bool>, size(s))"],
    "strings": ["<strings>.filter(s, s <order> <string>)"],
}
GROUPS = {"any": [*SCALARS, "ints"], "number": ["int", "uint", "double"]}


def random_expression(random, kind="bool", depth=3, unrestricted=False):
    kind = random.choice(GROUPS.get(kind, [kind]))
    if (
        kind not in FORMS
        or depth == 0
        or (depth < 3 and random.random() < (0.6 if kind == "string" else 0.2))
    ):
        return random.choice(LEAVES[kind])
    forms = [*FORMS[kind], f"(<bool> ? <{kind}> : <{kind}>)"]
    if unrestricted:
        forms += UNRESTRICTED_FORMS.get(kind, [])
    return re.sub(
        r"<([a-z]+)>",
        lambda hole: random_expression(random, hole[1], depth - 1, unrestricted),
        random.choice(forms),
    )


def random_request(random):
    """A path and headers."""
    names = [name for name in [*HEADER_NAMES, "referer"] if random.random() < 0.75]
    return random.choice(PATHS), {name: random.choice(HEADER_VALUES) for name in names}
