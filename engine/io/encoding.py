"""From bytes to text."""

import codecs
import re
import string

from ..common.errors import InputError, Undecided

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
CYRILLIC = "А-яЁёЄєІіЇїҐґЎў"
# What other code pages turn into when they are read as Windows-1251: odd signs, Cyrillic inside a
# Latin word, or words that begin small and go on in capitals.
NOT_1251 = re.compile(
    rf"[^\x00-\x7f{CYRILLIC}№«»’‘“”„–—…°\xa0]|[A-HJ-Za-hj-z][{CYRILLIC}]|\b[а-я][А-Я]{{2}}"
)
SIGNS = " \xa0«»’‘“”„–—…°€£§©®²³µ×№"
RUSSIAN = "абвгдежзийклмнопрстуфхцчшщъыьэюяё"
# By code page: for each of its languages, the letters beyond a to z.
ALPHABETS = {
    "cp1252": "àâæçéèêëîïôœùûüÿ äöüßé áéíñóúüº àáâãçéêíóôõú àèéìòù åäöæøé áðéíóúýþæö",
    "cp1250": "ąćęłńóśźż áčďéěíňóřšťúůýž áäčďéíĺľňóôŕšťúýž áéíóöőúüű ăâîşţ čćđšž",
    "cp1257": "ąčęėįšųūž āčēģīķļņšūž äöõüšž",
    "cp1254": "çğıöşüâîû\u0307",
    "cp1253": "αβγδεζηθικλμνξοπρστυφχψωςάέήίόύώϊϋΐ",
    "koi8-u": f"{RUSSIAN}єіїґ",
    "cp866": f"{RUSSIAN}єїў",
    "iso8859-2": "ąćęłńóśźż áčďéěíňóřšťúůýž",
}


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str]:
    """The text, and the name of its encoding."""
    marked = next((name for mark, name in MARKS if content.startswith(mark)), None)
    chosen = marked or encoding or _unmarked(content)
    try:
        text = content.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f'unknown encoding {chosen!r}; give one such as "cp1252"') from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if chosen:
            raise InputError(f"line {line} is not {chosen} text") from None
        text, chosen = content.decode("cp1251", "replace"), "Windows-1251"
        if NOT_1251.search(text) or not re.search(f"[{CYRILLIC}]{{2}}|\xa0", text):
            cause = f"line {line} is neither UTF-8 nor Windows-1251. Save the file as UTF-8"
            likely = _likely_readings(content)
            cause += "".join(f". In {name} it has {word!r}" for name, word in likely.items())
            raise Undecided(cause, "encoding", *likely) from None
    if "\0" in text:
        raise InputError("this is not text. Save the file as UTF-8.")
    return text, (chosen or "utf-8").replace("utf", "UTF").removesuffix("-sig")


def _likely_readings(content: bytes) -> dict[str, str]:
    """The code pages in which all the letters are those of one language, each with a word."""
    words = b" ".join(
        re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", content[: 1 << 20])[:500]
    )
    found: dict[str, str] = {}
    for name, alphabets in ALPHABETS.items():
        text = words.decode(name, "replace")
        letters = set(text.lower()) - set(string.ascii_lowercase + SIGNS)
        fits = any(letters <= set(alphabet) for alphabet in alphabets.split())
        if fits and not any(x[0].islower() and not x.islower() for x in text.split()):
            sample = " ".join(dict.fromkeys(text.split()))[:30]
            found |= {} if sample in found.values() else {name: sample}
    return dict(list(found.items())[:3])


def _unmarked(content: bytes) -> str | None:
    """UTF-16 without a mark shows by its zero bytes, which all lie on one side."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("old .xls and encrypted workbooks cannot be read. Save it as .xlsx.")
    even, odd = (content[side:4096:2].count(0) for side in (0, 1))
    return "utf-16-le" if odd > 8 * even else "utf-16-be" if even > 8 * odd else None
