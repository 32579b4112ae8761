"""Any text in LaTeX that needs no package, or in plain ASCII."""

import unicodedata

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
_SMALL_GREEK = {chr(0x3B1 + k): name for k, name in enumerate(_GREEK.split())}
_SMALL_GREEK |= {"µ": "mu", "ϑ": "theta", "ϕ": "phi", "ϵ": "epsilon"}
_CAPITAL_GREEK = {letter.upper(): name.capitalize() for letter, name in _SMALL_GREEK.items()}
# LaTeX has no command for a Greek letter that looks like a Latin one.
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307", "`'^~=u.", strict=True))
_ACCENTS |= dict(zip("\u0308\u030a\u030b\u030c\u0323\u0327", '"rHvdc', strict=True))
_LETTERS = dict(zip("ßæÆœŒøØłŁı", "ss ae AE oe OE o O l L i".split(), strict=True))  # noqa: SIM905
# Each symbol in LaTeX, and in ASCII.
_SYMBOLS = {
    "−": ("$-$", "-"),
    "–": ("--", "-"),
    "—": ("---", "-"),
    "‐": ("-", "-"),
    "±": (r"$\pm$", "+/-"),
    "×": (r"$\times$", "x"),
    "→": (r"$\rightarrow$", "->"),
    "°": (r"$^\circ$", "deg"),
    "′": ("$'$", "'"),
    "″": ("$''$", '"'),
    "‘": ("`", "'"),
    "’": ("'", "'"),
    "“": ("``", '"'),
    "”": ("''", '"'),
    "☉": (r"$_\odot$", "sun"),
}

_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    # After \\, LaTeX reads [ and * as its arguments.
    "[": "{[}",
    "*": "{*}",
}
_LATEX |= {letter: f"$\\{name}$" for letter, name in (_SMALL_GREEK | _CAPITAL_GREEK).items()}
_LATEX |= _LIKE_LATIN | {letter: f"{{\\{name}}}" for letter, name in _LETTERS.items()}
_LATEX |= {digit: f"$^{k}$" for k, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
_LATEX |= {digit: f"$_{k}$" for k, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")}
_LATEX |= {symbol: latex for symbol, (latex, _) in _SYMBOLS.items()}
_ASCII = _SMALL_GREEK | _CAPITAL_GREEK | _LETTERS
_ASCII |= {symbol: plain for symbol, (_, plain) in _SYMBOLS.items()}


def _ascii_character(character: str) -> str:
    """One with no likeness in ASCII is given by its code point, as (U+5929)."""
    if character.isspace():
        return " "
    if " " <= character <= "~" or character in _ASCII:
        return _ASCII.get(character, character)
    parts = [c for c in unicodedata.normalize("NFKD", character) if not unicodedata.combining(c)]
    if parts == [character]:
        return f"(U+{ord(character):04X})"
    return "".join(map(_ascii_character, parts))


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    letter, *accents = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{letter}}}"
    return "".join(_LATEX.get(c, c) for c in _ascii_character(character))


def in_ascii(text: str) -> str:
    """'α Böo' becomes 'alpha Boo'."""
    return "".join(map(_ascii_character, text))


def in_latex(text: str) -> str:
    r"""'α Böo' becomes '$\alpha$ B\"{o}o'."""
    return "".join(map(_latex_character, unicodedata.normalize("NFC", str(text))))
