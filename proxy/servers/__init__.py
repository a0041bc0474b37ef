"""The bundled servers: the control plane and the quota server."""
