"""`HeaderMutation`: one step of a list that adds and removes headers in order."""

from envoy.config.common.mutation_rules.v3.mutation_rules_pb2 import HeaderMutation

from filters.core.base.headers import Headers
from filters.core.chain.exchange import Exchange
from filters.core.reading import string_match
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.formats import header_changes
from filters.formats.header_changes import HeaderChange, read_addition, read_removal

FIELDS = Fields(
    {HeaderMutation: "remove append remove_on_match", HeaderMutation.RemoveOnMatch: "key_matcher"},
    header_changes.FIELDS,
    string_match.FIELDS,
)


def read_mutation(mutation: HeaderMutation, where: Where) -> HeaderChange:
    kind = mutation.WhichOneof("action")
    if kind == "remove":
        return read_removal(mutation.remove, where / kind)
    if kind == "append":
        return read_addition(mutation.append, where / kind)
    if kind is None:
        raise where.error("one of remove, append and remove_on_match is required")
    test = string_match.read_string_matcher(
        mutation.remove_on_match.key_matcher, where / kind / "key_matcher"
    )

    def remove_matching(headers: Headers, call: Exchange) -> None:
        for name in [name for name in headers.index if not name.startswith(b":") and test(name)]:
            headers.remove(name)

    return remove_matching
