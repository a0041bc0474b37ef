"""The Common Expression Language, compiled to Python at load. `expression` is the way in.

Text (`parser`) and protobuf (`proto_reader`) both become a `tree`, whose literals are kept apart from its
shape. Each shape is type-checked (`checker`) and compiled (`generator`) once; an expression is that code
bound to its own literals.
"""
