"""Digests and encryption for the text that clients hold: cursors, tokens and tickets."""

from __future__ import annotations

import hashlib
import json
from contextlib import suppress
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV
from django.conf import settings
from django.utils.crypto import salted_hmac
from django.utils.http import urlsafe_base64_decode, urlsafe_base64_encode

#: Padding to a multiple of this hides the length of a short value.
BLOCK = 64


def digest(text: str, length: int) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:length]


def seal(value: Any, salt: str) -> str:
    """Encrypt a small JSON value into text for a URL, which its holder cannot read or change.

    The same value gives the same text.
    """
    text = json.dumps(value, separators=(",", ":"), ensure_ascii=False)
    plain = text.encode(errors="surrogatepass")
    padded = plain + b" " * (-len(plain) % BLOCK)
    return urlsafe_base64_encode(_cipher(settings.SECRET_KEY, salt).encrypt(padded, None))


def unseal(text: str, salt: str) -> Any:
    """Return what ``seal()`` encrypted with this salt. Raise ``ValueError`` for other text."""
    sealed = urlsafe_base64_decode(text)
    if urlsafe_base64_encode(sealed) == text:  # Decoding skips what it does not know.
        for secret in (settings.SECRET_KEY, *settings.SECRET_KEY_FALLBACKS):
            with suppress(InvalidTag):
                return json.loads(_cipher(secret, salt).decrypt(sealed, None))
    raise ValueError("This was not sealed here.")


def _cipher(secret: str | bytes, salt: str) -> AESSIV:
    return AESSIV(salted_hmac(salt, "sealing", secret, algorithm="sha256").digest())
