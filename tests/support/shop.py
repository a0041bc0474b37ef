"""A small protobuf service, and message policies for it."""

import base64

from google.protobuf import message_factory, text_format
from google.protobuf.descriptor_pb2 import FileDescriptorSet

from filters.cel.environment import new_pool
from tests.support.configs import typed

CREATE, IMPORT = "/shop.Orders/Create", "/shop.Orders/Import"

# The importing file comes first, and the well-known types are left out: neither may matter.
FILES = text_format.Parse(
    """
    file {
      name: "orders.proto" package: "shop" syntax: "proto3"
      dependency: ["order.proto", "google/protobuf/wrappers.proto"]
      service {
        name: "Orders"
        method { name: "Create" input_type: ".shop.Order" output_type: ".shop.Order" }
        method { name: "CREATE" input_type: ".shop.Order" output_type: ".shop.Order" }
        method { name: "Import" input_type: ".shop.Order" output_type: ".shop.Order" client_streaming: true }
        method { name: "Find" input_type: ".google.protobuf.StringValue" output_type: ".shop.Order" }
      }
    }
    file {
      name: "order.proto" package: "shop" syntax: "proto3"
      dependency: ["google/protobuf/any.proto", "google/protobuf/timestamp.proto"]
      message_type {
        name: "Order"
        field { name: "sku" number: 1 type: TYPE_STRING }
        field { name: "quantity" number: 2 type: TYPE_UINT32 }
        field { name: "tags" number: 3 type: TYPE_STRING label: LABEL_REPEATED }
        field { name: "speed" number: 4 type: TYPE_ENUM type_name: ".shop.Order.Speed" }
        field { name: "extra" number: 5 type: TYPE_MESSAGE type_name: ".google.protobuf.Any" }
        field { name: "due" number: 6 type: TYPE_MESSAGE type_name: ".google.protobuf.Timestamp" }
        field { name: "notes" number: 7 type: TYPE_MESSAGE type_name: "NotesEntry" label: LABEL_REPEATED }
        field { name: "parts" number: 8 type: TYPE_MESSAGE type_name: ".shop.Order" label: LABEL_REPEATED }
        nested_type {
          name: "NotesEntry" options { map_entry: true }
          field { name: "key" number: 1 type: TYPE_STRING }
          field { name: "value" number: 2 type: TYPE_STRING }
        }
        enum_type { name: "Speed" value { name: "NORMAL" number: 0 } value { name: "EXPRESS" number: 1 } }
      }
    }
    """,
    FileDescriptorSet(),
)

_POOL = new_pool()
_POOL.Add(FILES.file[1])
Order = message_factory.GetMessageClass(_POOL.FindMessageTypeByName("shop.Order"))


def order(**fields):
    return Order(**fields).SerializeToString()


def encoded(files):
    return base64.b64encode(files.SerializeToString()).decode()


def bare_policy(**value):
    return typed("xds.type.v3.TypedStruct", type_url="matchgate.MessagePolicy", value=value)


def policy(*rules, **value):
    return bare_policy(descriptor_set_base64=encoded(FILES), rules=list(rules), **value)


def deny(condition, method=CREATE, **fields):
    return {"method": method, "deny_if": condition, **fields}


def rate(per_second, method=IMPORT, **fields):
    return {"method": method, "max_messages_per_second": per_second, **fields}
