"""WFDB's annotation codes. Letter case tells them apart: A and a are two kinds of beat."""

from collections.abc import Iterable
from fnmatch import fnmatchcase

BEAT_CODES = frozenset("NLRBAaJSVrFejnE/fQ?")
CODES = BEAT_CODES | frozenset("[!]x()ptu`'^|~+sT*D=\"@")


def matching_codes(pattern: str, codes: Iterable[str]) -> list[str]:
    """The `codes` that equal `pattern` or match it as a glob, in this letter case. A lone ? is a code."""
    pattern = pattern.strip()
    return [code for code in codes if code == pattern or (pattern != "?" and fnmatchcase(code, pattern))]
