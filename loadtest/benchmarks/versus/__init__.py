"""`make bench`: Matchgate beside real Envoy, from the same config."""
