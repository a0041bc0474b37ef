"""Keys, signed tokens and JWT filters for tests."""

import base64
import functools
import json

from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from jwt.algorithms import get_default_algorithms

from tests.support import configs

JWT = "envoy.extensions.filters.http.jwt_authn.v3.JwtAuthentication"
PER_ROUTE = "envoy.extensions.filters.http.jwt_authn.v3.PerRouteConfig"
NAMESPACE = "envoy.filters.http.jwt_authn"
ISSUER = "https://id.example"
FAR = 4_000_000_000
_CURVES = {"ES256": ec.SECP256R1, "ES384": ec.SECP384R1, "ES512": ec.SECP521R1}
_SIGNERS = get_default_algorithms()


def b64(data):
    data = data if isinstance(data, bytes) else json.dumps(data, separators=(",", ":")).encode()
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


@functools.cache
def private_key(kid):
    """A key's id starts with its algorithm."""
    if kid.startswith("HS"):
        return (kid * 16).encode()
    if kid.startswith("ES"):
        return ec.generate_private_key(_CURVES[kid[:5]]())
    return ed25519.Ed25519PrivateKey.generate() if kid[0] == "E" else rsa.generate_private_key(65537, 2048)


def jwk(name, **members):
    key = private_key(name)
    public = _SIGNERS[name[:5]].to_jwk(key if isinstance(key, bytes) else key.public_key(), as_dict=True)
    return {key: value for key, value in (public | {"kid": name} | members).items() if value is not None}


def key_set(*keys):
    return json.dumps({"keys": [jwk(key) if isinstance(key, str) else key for key in keys]})


def token(key="ES256", header=(), payload=None, secret=None, **claims):
    """A claim or a header member that is None is left out."""
    header = {"alg": key[:5], "kid": key, **dict(header)}
    claims = {"iss": ISSUER, "sub": "ann", "aud": "shop", "exp": FAR, **claims}
    header, claims = ({k: v for k, v in each.items() if v is not None} for each in (header, claims))
    signed = f"{b64(header)}.{b64(claims if payload is None else payload)}"
    signer = _SIGNERS.get(str(header.get("alg")).replace("none", ""), _SIGNERS[key[:5]])
    return f"{signed}.{b64(signer.sign(signed.encode(), secret or private_key(key)))}"


def bearer(*arguments, **claims):
    return [("authorization", f"Bearer {token(*arguments, **claims)}")]


def provider(*keys, **fields):
    if "remote_jwks" not in fields:
        fields.setdefault("local_jwks", {"inline_string": key_set(*keys or ["ES256"])})
    return {"issuer": ISSUER, "audiences": ["shop"], **fields}


def jwt_filter(*keys, **fields):
    """Demands a token of one provider on every path, and puts its claims under `jwt`."""
    providers = {"id": provider(*keys, **{"payload_in_metadata": "jwt", **fields})}
    rules = [{"match": {"prefix": "/"}, "requires": {"provider_name": "id"}}]
    return configs.extension("jwt", JWT, providers=providers, rules=rules)
