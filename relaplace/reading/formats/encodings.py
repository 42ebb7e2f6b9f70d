"""Which encoding a text file is in."""

import codecs
import re
from collections.abc import Iterator

import pandas as pd

from relaplace.support.errors import DataError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WESTERN = (
    *("äöüßé", "åäöé", "æøåé", "àâæçéèêëîïôœùûüÿ", "áéíóúñüªº", "áàâãçéêíóôõúªº"),
    *("àçèéíïòóúü", "àèéìòù", "áðéíóúýþæöø"),
)
_CENTRAL = "ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű", "ăâîşţ", "čćđšž"
# The letters of each language that a page serves, besides those of ASCII.
_ALPHABETS = {
    "cp1250": _CENTRAL,
    "cp1254": ("âçğıİîöşûü",),
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž", "äõöšüž"),
    "mac_roman": _WESTERN,
    "cp850": _WESTERN,
}
_FOREIGN = [f"cp{page}" for page in (1251, 1253, 932, 936, 949, 950)]
_SYMBOL = (
    r"(?![µ’‘“«–—°·´\xa0])[^\w\0-\x7f](?=[a-z])|[¹³¼½¾²](?=[a-z])|(?<=[a-z]{3})[¹³¼¾¿¡]|\ufffd"
)
# Western letters where no Western word has them, but another page's letters would be.
_MISPLACED = (
    r"ñ(?![aeiouáéíóú])|õ(?!e)|ã(?![aeios]|\b)|œ(?![uild])|[ªº](?=\w)|(?<=[a-z]{3})[ªº]|\bð|(?<=[a-z])þ\b"
    r"|è(?=[aioukjy])|(?<=[aeo])è|(?<=[aeiou])æ|iæ|(?<=[aeiou])[ìò]|[ìòù](?=\w)|(?<=[^aeiou\W])øe|ê(?![a-z])"
)


def in_utf8(content: bytes, encoding: str | None) -> tuple[bytes, str]:
    """The text, and its encoding if that is a guess which may be wrong."""
    encoding = encoding or next((x for mark, x in _MARKS.items() if content.startswith(mark)), None)
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if not encoding and abs(even - odd) > len(content[:2000]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    if not encoding and content.isascii():
        return content, ""
    try:
        text = content.decode(encoding or "utf-8")
        return (content if encoding in (None, "utf-8") else text.encode()), ""
    except (LookupError, ValueError) as error:
        if encoding:
            raise DataError(f"the file cannot be read as {encoding}: {error}.") from None
    # Digits say nothing of a code page, so only the words with other letters are looked at.
    begin = max(re.search(rb"[\x80-\xff]", content).start() - 100, 0)  # type: ignore[union-attr]
    lines = content[begin : begin + 2_000_000].splitlines()
    page, is_sure = _code_page(
        b"\n".join(dict.fromkeys(x for x in lines if not x.isascii()))[:100_000]
    )
    return content.decode(page, "replace").encode(), "" if is_sure else page


def _code_page(sample: bytes) -> tuple[str, bool]:
    mixed = sample.decode("utf-8", "replace")
    if len(re.findall("[^\0-\x7f\ufffd]", mixed)) >= max(mixed.count("\ufffd"), 1):
        return "utf-8", False
    western = sample.decode("cp1252", "replace")
    others = list(_pages_that_fit(sample))
    is_odd = re.search(_MISPLACED, western.lower()) or not _is_of(western, _WESTERN, by_word=True)
    # Turkish has its own letters where Icelandic has these.
    if not is_odd and not ("cp1254" in others and re.search("[ðýþ]", western.lower())):
        return "cp1252", not others or _is_of(western, _WESTERN) or not re.search(
            "[ðýþìòõ]", western
        )
    if others or not re.search(r"[^\0-\x7f]{3}", western):
        return (others or ["cp1252"])[0], False
    from charset_normalizer import from_bytes

    guess = from_bytes(sample, cp_isolation=_FOREIGN).best()
    return guess.encoding if guess else "cp1252", False


def _pages_that_fit(sample: bytes) -> Iterator[str]:
    return (x for x, own in _ALPHABETS.items() if _is_of(sample.decode(x, "replace"), own))


def _is_of(text: str, alphabets: tuple[str, ...], *, by_word: bool = False) -> bool:
    """Whether all the letters, or those of each word, are one language's."""
    if re.search(_SYMBOL + r"|[^\0-\x7f]{5}", text):
        return False
    pieces = set(re.findall(r"[^\W\d_]+", text)) if by_word else [text]
    letters = ({x for x in piece if x.isalpha() and not x.isascii()} - {"µ"} for piece in pieces)
    return all(any(found <= set(own + own.upper()) for own in alphabets) for found in letters)


def example_in(table: pd.DataFrame) -> str:
    """A name or a label with a letter that a wrong code page would change."""
    texts = [table.columns, *(x.unique() for _, x in table.items() if x.dtype.kind not in "biufM")]
    texts += [] if table.index.dtype.kind == "i" else [table.index]
    return next((x for own in texts for x in own if isinstance(x, str) and not x.isascii()), "")
