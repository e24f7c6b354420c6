"""How people spell numbers, truth values and missing cells."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

MISSING_WORDS = frozenset({"na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "?", "."})
TRUTH_PAIRS = (
    ("false", "true"),
    ("no", "yes"),
    ("n", "y"),
    ("f", "t"),
    ("falsch", "wahr"),
    ("nein", "ja"),
    ("faux", "vrai"),
    ("non", "oui"),
    ("falso", "verdadero"),
    ("no", "sí"),
)
TRUTH = {word: float(value) for pair in TRUTH_PAIRS for value, word in enumerate(pair)}
TRUTH_OR_BIT = {**TRUTH, "0": 0.0, "1": 1.0}

_GAPS = " \u00a0\u202f\u2009'\u2019"
_CURRENCY = re.compile(r"\s*[$€£¥₹]\s*")
_LOOK_ALIKES = {0x2212: "-", 0x2013: "-", **{code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF3A)}}
_SPELLINGS = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_GAPS}]\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}})"
        rf"(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?"
    )
    for decimal, mark, group in ((".", r"\.", ","), (",", ",", r"\."))
}
_TO_PYTHON = {".": str.maketrans("", "", "," + _GAPS), ",": str.maketrans(",", ".", "." + _GAPS)}


def composed(text: str) -> str:
    """The one Unicode form in which texts are kept and compared: é as one character, not as e and an accent."""
    return unicodedata.normalize("NFC", text)


def trim(text: str) -> str:
    return composed(text.strip().strip("\ufeff\u200b").strip())


def read_number(text: str, decimal: str) -> float | None:
    """The number spelled with this decimal mark, or None. Allows thousands separators, currency and %."""
    exponent = ""
    if not _SPELLINGS[decimal].fullmatch(text):
        text = _CURRENCY.sub("", text.translate(_LOOK_ALIKES).removeprefix("'"), count=1)
        if text.endswith("-"):
            text = "-" + text[:-1]
        if text.startswith("(") and text.endswith(")"):
            text = "-" + text[1:-1]
        if text.endswith("%") and "e" not in text.lower():
            text, exponent = text[:-1].rstrip(), "e-2"
        if not _SPELLINGS[decimal].fullmatch(text):
            return None
    return float(text.translate(_TO_PYTHON[decimal]) + exponent)


def is_number(text: str) -> bool:
    return text.isdecimal() or read_number(text, ".") is not None or read_number(text, ",") is not None


def is_ambiguous(text: str) -> bool:
    """Whether the value depends on the decimal mark, as that of 1.234 does."""
    point, comma = read_number(text, "."), read_number(text, ",")
    return point is not None and comma is not None and point != comma


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The mark shown by most of the cells that can be read in one way only, if there are any."""
    votes: Counter[str] = Counter()
    for text in texts:
        if "." in text or "," in text:
            marks = [mark for mark in ".," if read_number(text, mark) is not None]
            if len(marks) == 1:
                votes[marks[0]] += 1
                if votes[marks[0]] == 1000:
                    break
    return votes.most_common(1)[0][0] if votes else None


def missing_words(given: Any) -> frozenset[str]:
    """The user's own marks of a missing cell, in lower case; or else the usual ones."""
    if given is None:
        return MISSING_WORDS
    if isinstance(given, str) and not is_number(given):  # a flag's list, written without its brackets
        given = [given, *given.split(",")]
    words = given if isinstance(given, list | tuple) else [given]
    return frozenset(spell(word).strip().casefold() for word in words)


def unit(text: str) -> str:
    """The currency or percent sign of a number, if any."""
    match = _CURRENCY.search(text)
    return match[0].strip() if match else "%" * text.endswith("%")


def is_truth(texts: Iterable[str]) -> bool:
    words = {text.casefold() for text in texts}
    return bool(words) and any(words <= set(pair) for pair in TRUTH_PAIRS)


def spell(value: Any) -> str:
    """A cell as a label, the same whether a reader made it 1, 1.0 or "1"."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)
