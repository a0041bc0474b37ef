"""`%OPERATOR%` format strings, and the header changes that use them."""
