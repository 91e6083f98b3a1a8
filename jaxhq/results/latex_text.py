"""Any text as LaTeX that prints it, under pdflatex too and with no package."""

import unicodedata

_SIGNS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break it would open an optional argument
    "]": "{]}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "≤": r"\ensuremath{\leq}",
    "≥": r"\ensuremath{\geq}",
    "−": r"\ensuremath{-}",
} | {sign: "\\" + sign for sign in "&%$#_{}"}
# LaTeX reads these as they are, in its default font encoding.
_KNOWN = set("ßæÆœŒøØłŁ\u0131¡¿£€¥§¶©®°±²³¹µ·×÷½¼¾–—\u2018’“”…†‡•‰™")
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_MARKS, "`'^~=u.\"rHvc", strict=True))
_LOWER = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_UPPER = "- - Gamma Delta - - - Theta - - Lambda - - Xi - Pi - - Sigma - Upsilon Phi - Psi Omega"
# In the order of Unicode, with a dash for a letter that LaTeX has no name for.
_GREEK = {
    chr(first + place): f"\\ensuremath{{\\{name}}}"
    for first, names in ((0x3B1, _LOWER), (0x391, _UPPER))
    for place, name in enumerate(names.split())
    if name != "-"
}


def latex_text(text: str) -> str:
    text = unicodedata.normalize("NFC", " ".join(text.split()))
    return "".join(map(_sign, text)).replace("--", "-{}-").replace("--", "-{}-")


def _sign(sign: str) -> str:
    if command := _SIGNS.get(sign) or _GREEK.get(sign):
        return command
    if " " <= sign <= "~" or sign in _KNOWN:
        return sign
    letter, *marks = list(unicodedata.normalize("NFD", sign))
    if marks and letter.isascii() and all(mark in _ACCENTS for mark in marks):
        for mark in marks:
            letter = f"\\{_ACCENTS[mark]}{{{letter}}}"
        return letter
    code = f"{{[}}U+{ord(sign):04X}{{]}}"
    if not sign.isprintable():
        return code
    # XeLaTeX and LuaLaTeX take any letter. pdflatex would stop, so it shows the code.
    return rf"\ifdefined\Umathchar {sign}\else {code}\fi{{}}"
