"""Star names: how they match and how they are shown."""

import difflib
import functools
import re
import unicodedata
from collections.abc import Iterable

# SIMBAD's spelling of each Greek letter, and the others in use.
_LETTERS = (
    "alf alp alpha α|bet beta β|gam gamma γ|del delta δ|eps epsilon ε|zet zeta ζ|eta η|"
    "tet the theta θ|iot iota ι|kap kappa κ|lam lambda λ|mu μ|nu ν|ksi xi ξ|omi omicron ο|"
    "pi π|rho ρ|sig sigma σ|tau τ|ups upsilon υ|phi φ|chi khi χ|psi ψ|ome omega ω"
)


def _simbad_spellings() -> dict[str, str]:
    spellings = {}
    for letter in _LETTERS.split("|"):
        words = letter.split()
        spellings.update(dict.fromkeys(words, words[0]))
    return spellings


_GREEK = _simbad_spellings()
_CONSTELLATIONS = (
    "and ant aps aql aqr ara ari aur boo cae cam cap car cas cen cep cet cha cir cma cmi cnc col "
    "com cra crb crt cru crv cvn cyg del dor dra equ eri for gem gru her hor hya hyi ind lac leo "
    "lep lib lmi lup lyn lyr men mic mon mus nor oct oph ori pav peg per phe pic psa psc pup pyx "
    "ret scl sco sct ser sex sge sgr tau tel tra tri tuc uma umi vel vir vol vul"
).replace(" ", "|")
_BAYER = re.compile(rf"({'|'.join(_GREEK)})\.?0?(\d?)({_CONSTELLATIONS})([a-d]{{0,2}})")
_CATALOGUES = "hde?|hip|hr|bsc?|sao|fk[5v]|gj|gl|tic|kic|tyc"
_NUMBERED = re.compile(rf"({_CATALOGUES})-?0*(\d.*)")
# SIMBAD, and JSDC after it, mark the kind of a name: "* bet Cnc", "V* R Leo", "NAME Vega".
_KIND = re.compile(r"^\s*name[\s_]+(?=[a-z])|^\s*(v?\*+)+(?=[\s_]*\w)", re.IGNORECASE)

# Names that their case alone tells apart. Only one who minds case writes a constellation as "Car".
_CASED = re.compile(r"([a-zA-Z]|mu|nu|MU|NU|μ|ν)\.?[\s_]*([A-Z][A-Za-z]?[a-z][A-Z]?)")
_LOWER, _UPPER = "~lower", "~upper"


def spelling_key(name: str) -> str:
    """A name without its case, spaces and underscores."""
    return re.sub(
        r"[\s_\x00-\x1f\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name).casefold()
    )


def without_counter(name: str) -> str:
    """HD 222107 for "HD 222107(2)": merged files may number the copies of a name."""
    counted = re.fullmatch(r"(.+)\(\d{1,3}\)\s*", name)
    key = spelling_key(counted[1]) if counted else ""
    return counted[1].strip() if counted and is_designation(key) else name


def is_designation(key: str) -> bool:
    """Whether a name key is a catalogue number, or a Greek letter with a constellation."""
    return bool(_NUMBERED.fullmatch(key) or _BAYER.fullmatch(key))


@functools.lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """What two spellings of one name share.

    Case, spaces and underscores do not count; nor do SIMBAD's prefixes, the spelling of a Greek
    letter before a constellation, zeros before a catalogue number, or a counter after one.
    """
    key = spelling_key(_KIND.sub("", without_counter(name)))
    bayer = _BAYER.fullmatch(key)
    if bayer:
        letter, number, constellation, component = bayer.groups()
        return _GREEK[letter] + number + constellation + component
    numbered = _NUMBERED.fullmatch(key)
    return numbered[1] + numbered[2] if numbered else key


def cased_key(name: str) -> str:
    """`name_key`, with a mark where case makes another star: u Car and U Car, nu Pav and NU Pav.

    Names are often written in any case, so the mark counts only between two names that both have
    one. NU_PAV and u car have none.
    """
    key = name_key(name)
    cased = _CASED.fullmatch(_KIND.sub("", unicodedata.normalize("NFKC", name)).strip(" _"))
    if not cased or not re.fullmatch(_CONSTELLATIONS, cased[2].lower()):
        return key
    return key + (_LOWER if cased[1].islower() else _UPPER)


def uncased(key: str) -> str:
    """The `name_key` of a `cased_key`."""
    return key.removesuffix(_LOWER).removesuffix(_UPPER)


def differ_by_case(first: str, second: str) -> bool:
    """Whether two names share their `name_key`, yet are written as two stars."""
    keys = {cased_key(first), cased_key(second)}
    return keys == {name_key(first) + _LOWER, name_key(first) + _UPPER}


def ascii_name(name: str) -> str:
    """The name with its Greek letters spelt out, unless that would make it another star's."""
    letters = unicodedata.normalize("NFKC", name)
    spelt = "".join(_GREEK.get(letter.casefold(), letter) for letter in letters)
    return spelt if cased_key(spelt) == cased_key(name) else name


def are_components(first: str, second: str) -> bool:
    """Whether two name keys differ only by a component's letter, as α Cen A and α Cen B."""
    return first != second and first[:-1] == second[:-1] and {first[-1], second[-1]} <= set("abcd")


@functools.lru_cache(maxsize=4096)
def clean_name(name: str) -> str:
    """The name on one line, without padding or control characters."""
    composed = unicodedata.normalize("NFC", name)
    return " ".join("".join(c if c.isprintable() else " " for c in composed).split())


def suggestion(word: str, choices: Iterable[str], cutoff: float = 0.0) -> str:
    """A clause that offers the nearest valid word, if it is at least `cutoff` alike (0 to 1)."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower()[:200], by_lower, n=1, cutoff=cutoff)
    return f"; did you mean '{by_lower[nearest[0]]}'?" if nearest else ""


def _are_other_stars(first: str, second: str) -> bool:
    """Whether two keys are both well-formed designations, however alike they look."""
    numbers = [re.findall(r"\d+", key) for key in (first, second)]
    # A shared number alone makes any two short names look alike.
    letters = difflib.SequenceMatcher(None, re.sub(r"\d", "", first), re.sub(r"\d", "", second))
    return (
        (all(numbers) and (numbers[0] != numbers[1] or letters.quick_ratio() < 0.5))
        or (is_designation(first) and is_designation(second))
        or are_components(first, second)
    )


def star_suggestion(name: str, stars: Iterable[str]) -> str:
    """A clause that offers a star of which `name` may be a misspelling: never another number."""
    key = name_key(name)
    return suggestion(name, (s for s in stars if not _are_other_stars(key, name_key(s))), 0.6)


def short_list(names: Iterable[str], most: int = 6) -> str:
    """A list for a message, cut short when it is long."""
    items = list(names)
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
