"""Output for streams that lack Greek letters and superscripts, as on Windows when redirected."""

import codecs
import io
import re
import sys
import unicodedata

_HANDLER = "jaxdm-spelled-out"
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺"
_SIGNS = {
    **dict.fromkeys("−–—─━", "-"),
    **dict.fromkeys("·×", "*"),
    **{"±": "+/-", "≤": "<=", "≥": ">=", "≈": "~", "…": "...", "√": "sqrt", "∞": "inf", "→": "->"},
}


def _spelled(character: str) -> str:
    if character in _SIGNS:
        return _SIGNS[character]
    plain = unicodedata.normalize("NFKD", character)[0]
    if (name := unicodedata.name(plain, "")).startswith("GREEK"):
        return name.split()[-1].capitalize() if plain.isupper() else name.split()[-1].lower()
    return _SIGNS.get(plain, plain if plain.isascii() else "?")


def encodable(text: str, encoding: str | None) -> str:
    """The text with what the encoding lacks spelled out, as in ``cm^2`` or ``1sigma``."""

    def respelled(match: re.Match[str]) -> str:
        try:
            match[0].encode(encoding or "utf-8")
        except UnicodeEncodeError:
            return "^" * (match[0][0] in _SUPERSCRIPTS) + "".join(map(_spelled, match[0]))
        return match[0]

    return re.sub(rf"[{_SUPERSCRIPTS}]+|[^\0-\x7f]", respelled, text)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return encodable(error.object[error.start : error.end], "ascii"), error.end


def tolerate_any_encoding() -> None:
    """Have standard output and error spell out what they cannot encode, whoever writes to them."""
    codecs.register_error(_HANDLER, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != _HANDLER:
            stream.reconfigure(errors=_HANDLER)
