"""A user's text as LaTeX that pdflatex sets with no package, and that runs no command of theirs."""

import functools
import re
import unicodedata
from collections.abc import Callable

# ruff: noqa: RUF001  (These lists are meant to hold characters that look like ASCII ones.)

# At the start of a row, a bracket or a star would be read as an option of the `\\` before it.
_OWN_RULES = {"[": "{[}", "]": "{]}", "*": "{*}", "|": r"\textbar", '"': '"'}
# pylatexenc's commands for these exist only in the font encoding T1.
_ONLY_IN_T1 = "«»ÐÞðþĄąĐđĘęĮįŊŋŲų˛‚„‹›"
# Its commands for these need a package, as do those for Cyrillic and for mathematical alphabets.
_NEED_A_PACKAGE = (
    "ŉƕƞəɛɸʔʞΐϒϰ϶‑‵ℂℋℌℍℐℑℒℕℙℚℛℜℝℤℨℬℭℰℱℳℶℷℸ⅓⅔⅕⅖⅗⅘⅙⅚⅛⅜⅝⅞↚↛↜↝↞↠↢↣↫↬↭↮↰↱↶↷↺↻↾↿⇂⇃⇄⇅⇆⇇⇈⇉⇊⇋⇍⇎⇏⇚⇛⇝⇵"
    "∁∄∅∎∔∖∟∡∢∤∦∬∭∯∰∱∴∵∻∽∾≆≊≋≌≎≏≑≒≓≖≗≙≛≜≦≧≨≩≬≮≯≰≱≲≳≴≵≶≷≸≹≾≿⊀⊁⊈⊉⊊⊋⊏⊐⊚⊛⊝⊞⊟⊠⊡⊧⊨⊩⊪⊫⊬⊭⊮⊯⊲⊳⊴⊵⊶⊷⊸⊹"
    "⊺⊻⊾⋇⋉⋊⋋⋌⋍⋎⋏⋐⋑⋒⋓⋔⋖⋗⋘⋙⋚⋛⋞⋟⋦⋧⋨⋩⋪⋫⋬⋭⋰⌅⌆⌕⌜⌝⌞⌟■□▪▴▵▸▾▿◂◊♩♭♮♯⟿⧫⨏⨖⩽⩾⪅⪆⪇⪈⪉⪊⪋⪌⪕⪖⪵⪶⪷⪸⪹⪺⫅⫆⫋⫌"
)
_CYRILLIC, _FIRST_OF_THE_ALPHABETS = range(0x400, 0x530), 0x1D400
# pylatexenc knows only accents that Unicode joins to their letter, which leaves out a mean's bar.
_ACCENTS = {
    "\N{COMBINING CIRCUMFLEX ACCENT}": r"\hat",
    "\N{COMBINING TILDE}": r"\tilde",
    "\N{COMBINING MACRON}": r"\bar",
    "\N{COMBINING OVERLINE}": r"\bar",
    "\N{COMBINING DOT ABOVE}": r"\dot",
    "\N{COMBINING DIAERESIS}": r"\ddot",
}


def escape_latex(text: str) -> str:
    """Write text so that LaTeX shows it as it is. What it cannot set shows as `[U+65E5]`."""
    written = _make_encoder()(unicodedata.normalize("NFC", text))
    return re.sub("-(?=-)", "-{}", written)  # Two hyphens make no dash.


@functools.cache
def _make_encoder() -> Callable[[str], str]:
    from pylatexenc import latexencode

    table = {
        code: rf"\fontencoding{{T1}}\selectfont{command}" if chr(code) in _ONLY_IN_T1 else command
        for code, command in latexencode.get_builtin_uni2latex_dict().items()
        if not (
            chr(code) in _NEED_A_PACKAGE or code in _CYRILLIC or code >= _FIRST_OF_THE_ALPHABETS
        )
    }
    table |= {ord(character): command for character, command in _OWN_RULES.items()}
    accented = re.compile(f"(.)([{''.join(_ACCENTS)}])"), _write_accent
    rules = [
        latexencode.UnicodeToLatexConversionRule(latexencode.RULE_REGEX, [accented]),
        latexencode.UnicodeToLatexConversionRule(latexencode.RULE_DICT, table),
    ]
    encoder = latexencode.UnicodeToLatexEncoder(
        conversion_rules=rules,
        replacement_latex_protection=_protect,
        unknown_char_policy=_write_unknown,
        unknown_char_warning=False,
    )
    return encoder.unicode_to_latex


def _protect(command: str) -> str:
    """Put a command in a group, so that it can neither run into the next letter nor outlast it."""
    return f"{{{command}}}" if re.search(r"\\[a-zA-Z]+$|^\\fontencoding", command) else command


def _write_accent(match: re.Match[str]) -> str:
    return rf"\ensuremath{{{_ACCENTS[match[2]]}{{\mbox{{{escape_latex(match[1])}}}}}}}"


def _write_unknown(character: str) -> str:
    """Write a character as the plain one of which it is a form, or else as its code point."""
    plain = unicodedata.normalize("NFKC", character)
    return escape_latex(plain if plain != character else f"[U+{ord(character):04X}]")
