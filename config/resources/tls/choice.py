"""Which of a filter chain's certificates a client gets, by Envoy's order of choice."""

from collections.abc import Collection, Sequence

from config.resources.tls.certificates import Identity


class CertificateChoice:
    def __init__(self, identities: Sequence[Identity], scans_on_mismatch: bool) -> None:
        self._curves = [identity.curve for identity in identities]
        self._scans_on_mismatch = scans_on_mismatch
        self._by_name: dict[str, list[int]] = {}
        for at, identity in enumerate(identities):
            for name in identity.server_names:
                self._by_name.setdefault(name.lower(), []).append(at)

    def position(self, server_name: str, ecdsa_curves: Collection[str]) -> int:
        """`ecdsa_curves` are those of the ECDSA certificates that the client can use."""
        name = server_name.lower()
        candidates: list[Sequence[int]] = []
        if name:
            candidates += (self._by_name.get(key, ()) for key in (name, "*." + name.partition(".")[2]))
        if self._scans_on_mismatch or not name:
            candidates.append(range(len(self._curves)))
        for positions in candidates:
            usable = [at for at in positions if self._curves[at] in ecdsa_curves or not self._curves[at]]
            if usable:
                return next((at for at in usable if self._curves[at]), usable[0])
        return 0
