"""`jwt_authn`: who is calling, by a signed token."""
