"""Encryption and keyed hashes under the installation's secret key."""

import hashlib
import hmac
from binascii import a2b_base64, b2a_base64

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from domain.core.noise import Noise

_NONCE_BYTES = 12

_nonces = Noise(_NONCE_BYTES)


class Cipher:
    """AES-256-GCM. A box is the nonce and the ciphertext, in base64."""

    def __init__(self, key: bytes) -> None:
        self._aes = AESGCM(key)

    def encrypt(self, plain: bytes) -> str:
        nonce = _nonces.draw()
        return b2a_base64(nonce + self._aes.encrypt(nonce, plain, None), newline=False).decode()

    def decrypt(self, box: str) -> bytes:
        raw = a2b_base64(box)
        return self._aes.decrypt(raw[:_NONCE_BYTES], raw[_NONCE_BYTES:], None)


class KeyVault(Cipher):
    def __init__(self, secret_key: str) -> None:
        self._secret = secret_key.encode()
        self._hasher = hashlib.blake2b(key=self.derive("digests"), digest_size=16)
        super().__init__(self.derive("encryption"))

    def derive(self, purpose: str) -> bytes:
        return hmac.digest(self._secret, purpose.encode(), "sha256")

    def digest(self, *parts: str) -> str:
        hasher = self._hasher.copy()
        hasher.update("\0".join(parts).encode(errors="surrogatepass"))
        return hasher.hexdigest()
