"""Reading config files into protobuf messages."""
