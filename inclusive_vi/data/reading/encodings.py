"""Which encoding a text file has. Every guess is noted, with a word to check it by."""

import codecs
import re
from contextlib import suppress
from typing import IO

from inclusive_vi.errors import InclusiveVIError

_BLOCK_BYTES, _MOST_WORDS = 1 << 20, 500
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_LATIN = ("cp1250", "cp1254", "cp1257", "mac_roman", "cp850")
#: Of two that read a short text equally well, the earlier is taken.
_OTHER_SCRIPTS = {
    "gb18030": "GBK",
    "cp932": "Shift-JIS",
    "cp950": "Big5",
    "cp949": "EUC-KR",
    "euc_jp": "EUC-JP",
    "cp1251": "Windows-1251",
    "koi8_r": "KOI8-R",
    "cp1253": "Windows-1253",
    "cp1255": "Windows-1255",
    "cp1256": "Windows-1256",
    "cp874": "Windows-874",
}
_WORD = re.compile(rb"[@-\xff]+")  # the second byte of a Shift-JIS or GBK character may be as low as @
_LONG_RUN = re.compile(rb"[\x80-\xff]{4}")  # more accented letters than stand together in a Latin word


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# For UTF-8 with rows from another file pasted in.
codecs.register_error("inclusive_vi.windows", _as_windows)


def find_encoding(stream: IO[bytes], stated: str | None, source: str, notes: list[str]) -> tuple[str, str]:
    """The codec, and its handler for bytes that do not fit."""
    if stated is not None:
        try:
            "".encode(stated)
        except LookupError:
            raise InclusiveVIError(
                f"Unknown data.encoding '{stated}'. Try utf-8, utf-16, cp1252, gbk or shift_jis."
            ) from None
        return "utf-8-sig" if codecs.lookup(stated).name == "utf-8" else stated, "strict"
    block = _next_block(stream)
    for mark, name in _MARKS:
        if block.startswith(mark):
            return name, "strict"
    start = block[:4000]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be", "strict"
    has_utf8 = False
    while block and _is_utf8(block):  # the first accent may come anywhere
        has_utf8, block = has_utf8 or not block.isascii(), _next_block(stream)
    if not block:
        return "utf-8-sig", "strict"
    words = [word for word in dict.fromkeys(_WORD.findall(block)) if not word.isascii()]
    strays = [word for word in words if not _is_utf8(word)][:_MOST_WORDS]
    # A few words of another encoding are valid UTF-8 by chance.
    mixed = has_utf8 or len(words) > 2 * len(strays)
    found = _other_scripts(strays if mixed else words[:_MOST_WORDS])
    mixed = mixed or (len(words) == 2 * len(strays) and not found)
    codec = "cp1252" if mixed or not found else found[0]
    example = max(strays, key=lambda word: min(len(word), 20))[:40]
    notes.append(_note(source, example, codec, found))
    if mixed:
        return "utf-8-sig", "inclusive_vi.windows"
    return codec, "strict" if found else "replace"


def _next_block(stream: IO[bytes]) -> bytes:
    """It ends with a word, so that no character is cut."""
    block = bytearray(stream.read(_BLOCK_BYTES))
    while block[-1:] >= b"@" and (more := stream.read(1)):
        block += more
    return bytes(block)


def _is_utf8(text: bytes) -> bool:
    try:
        text.decode()
    except UnicodeDecodeError:
        return False
    return True


def _other_scripts(words: list[bytes]) -> list[str]:
    """The likely encodings, best first, of words that are not in Latin letters.

    Latin words are not put to the detector, which on a table's few names takes Spanish for Czech or Chinese.
    """
    high = sum(byte > 127 for word in words for byte in word)
    mostly_high = high >= 3 and 2 * high >= sum(map(len, words))
    if not (mostly_high or _LONG_RUN.search(b" ".join(words))):
        return []
    from charset_normalizer import from_bytes

    text = b" ".join(words) + b" "
    # Repeated, since it weighs the letters' frequencies only in a text of some length.
    matches = from_bytes(text * (1 + 200 // len(text)), cp_isolation=list(_OTHER_SCRIPTS))
    scores = {match.encoding: (round(match.chaos, 2), -round(match.coherence, 2)) for match in matches}
    return sorted((name for name in _OTHER_SCRIPTS if name in scores), key=scores.__getitem__)


def _note(source: str, example: bytes, codec: str, found: list[str]) -> str:
    others = found or (_OTHER_SCRIPTS if _LONG_RUN.search(example) else _OTHER_LATIN)
    read = example.decode(codec, "replace")
    readings = {read: codec}
    for other in others:
        with suppress(UnicodeDecodeError):
            readings.setdefault(example.decode(other), other)
    choices = [f"{other} gives '{text}'" for text, other in readings.items() if text != read]
    return (
        f"Text in {source} that is not UTF-8 was read as {_OTHER_SCRIPTS.get(codec, 'Windows-1252')}, as in "
        f"'{read}'. If that is wrong, set data.encoding{': ' * bool(choices)}{', '.join(choices[:3])}."
    )
