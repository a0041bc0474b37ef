"""The functions beyond CEL's language definition. An expression that calls one has a cost budget."""
