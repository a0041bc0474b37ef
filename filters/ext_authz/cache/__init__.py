"""`matchgate.CachedAuthz`: ext_authz that remembers its verdicts for a while."""
