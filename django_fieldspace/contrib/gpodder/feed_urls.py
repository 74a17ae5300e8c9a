"""Which text is a podcast's URL, and which URLs are the same podcast."""

import re
from urllib.parse import unquote_to_bytes

LENGTH = 2_048
RULE = f"must be an http or https URL of up to {LENGTH} characters"
#: A space is allowed, since Kasts makes one of %20.
WEB_URL = re.compile(r"(https?)(://[^/?#\s\x00-\x1f\x7f][^\x00-\x1f\x7f]*)", re.I | re.ASCII)
#: What comes along when a URL is pasted: white space, a byte-order mark, a zero-width space.
PADDING = " \t\r\n\xa0\u3000\ufeff\u200b"
#: A URL in the query of another is escaped twice. This leaves room for more.
MOST_DECODINGS = 4


def cleaned(text: str) -> str | None:
    """The URL as it is stored, or None if another device could not fetch it."""
    url = text.strip(PADDING)
    match = WEB_URL.fullmatch(url)
    if match is None or len(url) > LENGTH:
        return None
    scheme, rest = match.groups()
    return scheme.lower() + rest


def identity(url: str) -> bytes:
    """Kasts percent-decodes the URLs that it is sent, and later sends them back that way."""
    decoded = (cleaned(url) or url).encode()
    for _ in range(MOST_DECODINGS):
        decoded = unquote_to_bytes(decoded)
    return decoded
