"""Short, stable stand-ins for text. Cursors, tokens and trigger names hold them."""

import hashlib


def digest(text: str, length: int) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:length]
