"""Why a token is refused. The numbers and texts are Envoy's, since clients and log queries read them."""

from enum import Enum


class Failure(Enum):
    MISSING = 1, "Jwt is missing"
    NOT_YET_VALID = 2, "Jwt not yet valid"
    EXPIRED = 3, "Jwt is expired"
    FORMAT = 4, "Jwt is not in the form of Header.Payload.Signature with two dots and 3 sections"
    HEADER_BASE64 = 5, "Jwt header is an invalid Base64url encoded"
    HEADER_JSON = 6, "Jwt header is an invalid JSON"
    ALG_TYPE = 7, "Jwt header [alg] field is required and must be a string"
    ALG_UNKNOWN = 8, "Jwt header [alg] is not supported"
    KID_TYPE = 9, "Jwt header [kid] field is not a string"
    PAYLOAD_BASE64 = 10, "Jwt payload is an invalid Base64url encoded"
    PAYLOAD_JSON = 11, "Jwt payload is an invalid JSON"
    ISS_TYPE = 12, "Jwt payload [iss] field is not a string"
    SUB_TYPE = 13, "Jwt payload [sub] field is not a string"
    IAT_TYPE = 14, "Jwt payload [iat] field is not an integer"
    IAT_RANGE = 15, "Jwt payload [iat] field is not a positive 64 bit integer"
    NBF_TYPE = 16, "Jwt payload [nbf] field is not an integer"
    NBF_RANGE = 17, "Jwt payload [nbf] field is not a positive 64 bit integer"
    EXP_TYPE = 18, "Jwt payload [exp] field is not an integer"
    EXP_RANGE = 19, "Jwt payload [exp] field is not a positive 64 bit integer"
    JTI_TYPE = 20, "Jwt payload [jti] field is not a string"
    AUD_TYPE = 21, "Jwt payload [aud] field is not a string or string list"
    SIGNATURE_BASE64 = 22, "Jwt signature is an invalid Base64url encoded"
    ISSUER = 24, "Jwt issuer is not configured"
    AUDIENCE = 25, "Audiences in Jwt are not allowed"
    VERIFICATION = 26, "Jwt verification fails"
    NO_SUCH_KEY = 32, "Jwks doesn't have key to match kid or alg from Jwt"
    FETCH = 40, "Jwks remote fetch is failed"

    def __init__(self, code: int, text: str) -> None:
        self.code, self.text = code, text


class Refused(Exception):
    """`detail` is for `explain` alone. It may quote claims, but never a token or a key."""

    def __init__(self, failure: Failure, detail: str = "") -> None:
        super().__init__(failure.text + (f" ({detail})" if detail else ""))
        self.failure = failure
