"""`credential_injector`: the proxy's own credential, for the backend."""
