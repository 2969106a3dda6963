"""The countries that an affiliation names."""

import gettext
import re
from functools import cache, lru_cache
from typing import Any

import pycountry

from .names import folded

US, GEORGIA = "US", "GE"
# Spellings that ISO 3166 lacks. Longer names win, so "new south wales" is not Wales.
OTHER_NAMES = {
    "US": "usa|u s a|u s|new england|beth israel deaconess|сша",
    "GB": "uk|u k|great britain|england|scotland|wales|northern ireland",
    "UA": "україни|украины|ukraina",
    "RU": "russia|росія|россия",
    "CN": "p r china|pr china|prc",
    "TW": "republic of china",
    "KR": "korea",
    "AU": "new south wales",
    "TR": "turkey",
    "AE": "uae|u a e",
    "CD": "democratic republic of congo|dr congo",
    "PS": "palestine",
    "MO": "macau",
    "CI": "ivory coast",
    "BN": "brunei",
    "SK": "slovak republic",
    "MK": "macedonia",
    "DE": "deutschland",
    "ES": "espana",
    "BR": "brasil",
    "IT": "italia",
    "PL": "polska",
}
# Places with a code of their own, whose addresses may go on with another.
PARTS_OF = {"HK": ["CN"], "MO": ["CN"], "TW": ["CN"], "PR": [US], "GU": [US]}
TRANSLATIONS = ("uk", "ru")
# What shows which Georgia is meant. With neither, it counts for nothing.
CAUCASIAN = re.compile(
    r"tbilisi|batumi|kutaisi|rustavi|telavi|caucas|shvili|dze\b|georgian|ilia state"
    r"|republic of georgia|груз"
)
AMERICAN = re.compile(
    r"atlanta|athens|augusta|savannah|macon|emory|georgia (tech|state|inst|south)"
    r"|(university|college) of georgia"
)
WORD = re.compile(r"[^\W_]+|[;/]")
INSTITUTION = re.compile(
    r",|univ|instit|academ|college|hospital|depart|cent(er|re)|school|універ|інстит|академ"
)


@cache
def _places() -> tuple[dict[tuple[str, ...], str], set[tuple[str, ...]], set[str]]:
    """Each country's code by the words of its names; and the US states' names and codes."""
    found = {}
    translators = [
        gettext.translation("iso3166-1", pycountry.LOCALES_DIR, [x], fallback=True)
        for x in TRANSLATIONS
    ]
    for country in pycountry.countries:
        names = [getattr(country, key, "") for key in ("name", "common_name", "official_name")]
        names += [" ".join(country.name.split(", ")[::-1])]
        names += [one.gettext(name) for one in translators for name in names if name]
        found |= dict.fromkeys(map(_words, filter(None, names)), country.alpha_2)
    found |= {
        _words(name): code for code, names in OTHER_NAMES.items() for name in names.split("|")
    }
    parts: Any = pycountry.subdivisions.get(country_code=US)
    states = [one for one in parts if one.type != "Outlying area"]
    return found, {_words(one.name) for one in states}, {one.code[3:] for one in states}


def _words(text: str) -> tuple[str, ...]:
    return tuple(WORD.findall(folded(text)))


def name_of(code: str) -> str:
    country: Any = pycountry.countries.get(alpha_2=code)
    return getattr(country, "common_name", country.name)


def looks_like_an_affiliation(name: str) -> bool:
    """Michael Jordan and Chad Smith are people."""
    return len(name.split()) > 2 and bool(INSTITUTION.search(name.casefold()))


@lru_cache(maxsize=1 << 14)
def countries_in(affiliation: str) -> frozenset[str]:
    """Those that end an address; or, if none does, the last that is named.

    So China Medical University, Taichung, Taiwan is in Taiwan, and Lebanon, NH in the US.
    """
    words, mentions = _words(affiliation), []
    for first, last, code in _mentions(words, affiliation):
        is_next = bool(mentions) and all(map(_is_filler, words[mentions[-1][1] : first]))
        if is_next and code in (mentions[-1][2], *PARTS_OF.get(mentions[-1][2], ())):
            # As in Hong Kong, China: the narrower name comes first.
            mentions[-1] = mentions[-1][0], last, mentions[-1][2]
        else:
            mentions.append((first, last, code))
    ending = set()
    for _, last, code in mentions:
        following = next((word for word in words[last:] if not _is_filler(word)), ";")
        ending |= {code} if following in (";", "/", "and", "email", "e") else set()
    return frozenset(ending or [code for *_, code in mentions[-1:]])


def _is_filler(word: str) -> bool:
    """A part of a postcode."""
    return any(map(str.isdigit, word))


def _mentions(words: tuple[str, ...], text: str) -> list[tuple[int, int, str]]:
    """The first word of each, the one after its last, and its country."""
    (countries, states, codes), longest, found, at = _places(), _longest(), [], 0
    # A state's code counts only before a ZIP code, or between a comma and the end.
    coded = re.findall(r"\b([A-Z]{2}),? \d{5}\b|, ([A-Z]{2})\.?$", text)
    is_coded = {(a or b).lower() for a, b in coded if (a or b) in codes}
    while at < len(words):
        if words[at] not in longest and words[at] not in is_coded:
            at += 1
            continue
        spans = (words[at : at + n] for n in range(longest.get(words[at], 0), 0, -1))
        name = next((x for x in spans if x in countries or x in states), words[at : at + 1])
        code = countries.get(name) or (US if name in states or name[0] in is_coded else None)
        if name == ("georgia",):
            plain = folded(text)
            code = GEORGIA if CAUCASIAN.search(plain) else US if AMERICAN.search(plain) else None
        found += [(at, at + len(name), code)] if code else []
        at += len(name)
    return found


@cache
def _longest() -> dict[str, int]:
    """By a name's first word, the most words that it can have."""
    return {name[0]: len(name) for name in sorted([*_places()[0], *_places()[1]], key=len)}
