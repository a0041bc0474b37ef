"""Which functions an expression may call."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

from filters.cel import overloads
from filters.cel.overloads import Functions, Overload


class Switches(NamedTuple):
    """Envoy's `cel_config`."""

    string_conversion: bool = False
    string_concat: bool = False
    string_functions: bool = False


NO_SWITCHES = Switches()


@functools.cache
def functions_for(profile: str, unrestricted: bool, switches: Switches = NO_SWITCHES) -> Functions:
    standard = overloads.TO_THE_LETTER if profile == "grpc" else overloads.STANDARD
    lifted = {"string()"} if switches.string_conversion else set()
    lifted |= {"string concatenation", "bytes concatenation"} if switches.string_concat else set()
    found = [
        o._replace(restriction="") if o.restriction in lifted else o
        for each in standard.values()
        for o in each
    ]
    return overloads.function_table([*found, *_libraries(profile, unrestricted, switches)])


def _libraries(profile: str, unrestricted: bool, switches: Switches) -> Iterable[Overload]:
    if unrestricted or profile != "grpc":
        from filters.cel.libraries import regexes

        yield from regexes.OVERLOADS
    if unrestricted or switches.string_functions:
        from filters.cel.libraries import strings

        yield from strings.OVERLOADS
    if unrestricted:
        from filters.cel.libraries import encoders, network, optionals

        yield from (*encoders.OVERLOADS, *network.OVERLOADS, *optionals.OVERLOADS)
