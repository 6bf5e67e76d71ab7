"""Users' text as LaTeX that prints it, with no package needed."""

import re
import unicodedata

_SMALL_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_CAPITAL_GREEK = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
GREEK = {
    name: unicodedata.lookup(f"GREEK {size} LETTER {name.replace('mbda', 'mda')}")
    for size, names in (("SMALL", _SMALL_GREEK), ("CAPITAL", _CAPITAL_GREEK))
    for name in names.split()
}
# Each symbol is followed by its command. pdfLaTeX prints these, and Greek, only in math mode.
_SYMBOLS = (
    "≥geq ≤leq ⩾geq ⩽leq ≠neq ≈approx ≃simeq ≡equiv ∼sim ∝propto ≪ll ≫gg ±pm ∓mp ×times ÷div "  # noqa: RUF001
    "·cdot ⋅cdot ∗ast ⋆star ★star •bullet ∘circ ⊕oplus ⊗otimes †dagger ‡ddagger ∞infty ∂partial "  # noqa: RUF001
    "∇nabla ∆Delta √surd ∑Sigma ∏Pi ∫int ∈in ∉notin ⊂subset ⊆subseteq ∩cap ∪cup ∅emptyset ∀forall "  # noqa: RUF001
    "∃exists ¬neg ∧wedge ∨vee →rightarrow ←leftarrow ↔leftrightarrow ↑uparrow ↓downarrow "  # noqa: RUF001
    "⇒Rightarrow ⟨langle ⟩rangle ⌊lfloor ⌋rfloor ⌈lceil ⌉rceil ‖Vert ℓell ςvarsigma"  # noqa: RUF001
)
_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the \\ that ends a row, LaTeX would read these two as options of that command.
    "[": "{[}",
    "*": "{*}",
    **{character: "\\" + character for character in "&%$#_{}"},
    **{letter: rf"$\{name}$" for name, letter in GREEK.items()},
    **{entry[0]: rf"$\{entry[1:]}$" for entry in _SYMBOLS.split()},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),  # noqa: RUF001
    "\N{MINUS SIGN}": "$-$",
    "\N{HYPHEN}": "-",
    "\N{FRACTION SLASH}": "/",
    "\N{DEGREE SIGN}": r"$^\circ$",
    "\N{PRIME}": "$'$",
}
# What pdfLaTeX prints in its default font encoding: most Latin letters, dashes and quotation marks.
_PRINTED = re.compile(
    r"[\x00-\x7f\u2013\u2014\u2018\u2019\u201c\u201d]|(?![«»ÐÞðþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲų])[\xa1-\u017e]"
)


def latex_text(text: str) -> str:
    """Escape text, so that LaTeX prints it as it is. Other scripts are left for XeLaTeX."""
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def _character(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if (category := unicodedata.category(character)) in ("Cc", "Cf", "Zl", "Zp"):
        return "" if category == "Cf" else " "
    # Unicode itself gives the plain form of a superscript, a ligature or a full-width letter.
    plain = unicodedata.normalize("NFKC", character)
    if plain == character:
        return character
    kind = unicodedata.decomposition(character).split()[0].strip("<>")
    text = latex_text(plain)
    return rf"\text{kind}script{{{text}}}" if kind in ("super", "sub") else text


def unprintable(latex: str) -> list[str]:
    """The characters at which pdfLaTeX would stop, unless a package provides them."""
    return sorted(set(_PRINTED.sub("", latex)))


def stand_ins(characters: list[str]) -> str:
    """Lines for a preamble, with which pdfLaTeX prints a bare letter or a code in their place."""
    lines = []
    for character in characters:
        code, bare = f"{ord(character):04X}", unicodedata.normalize("NFD", character)[0]
        shown = latex_text(bare if not unprintable(latex_text(bare)) else f"[U+{code}]")
        lines.append(rf"\DeclareUnicodeCharacter{{{code}}}{{{shown}}}" + "\n")
    return "\\ifdefined\\DeclareUnicodeCharacter\n" + "".join(lines) + "\\fi\n" if lines else ""
