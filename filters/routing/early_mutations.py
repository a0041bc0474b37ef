"""`early_header_mutation_extensions`: changes to a request before its origin and its route are found."""

from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.extensions.http.early_header_mutation.header_mutation.v3.header_mutation_pb2 import HeaderMutation

from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.typed import unpack
from filters.core.reading.values import required
from filters.formats import header_mutations
from filters.formats.header_changes import HeaderChange

FIELDS = Fields({HeaderMutation: "mutations"}, header_mutations.FIELDS)


def read_early_mutations(extension: TypedExtensionConfig, where: Where) -> list[HeaderChange]:
    where = where / "typed_config"
    config = unpack(extension.typed_config, where, (HeaderMutation,))
    FIELDS.check(config, where)
    return read_each(
        required(config, "mutations", where), where / "mutations", header_mutations.read_mutation
    )
