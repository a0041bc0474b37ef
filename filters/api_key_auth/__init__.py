"""`api_key_auth`: a key for each client."""
