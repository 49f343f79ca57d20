"""Decoding of the text files that users give us, however their editor saved them."""

import codecs
import re

from episim._errors import EpisimError, warn

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# Outside ASCII, the Windows code pages agree only on punctuation such as this.
_CODE_PAGE_DEPENDENT = re.compile(r"[^\x00-\x7f\xa0‘’“”•–—…°±µ·«»©®§]\w*")
_LINE_END = re.compile(r"\r*\n|\r")
_ADVICE = "Save the file as UTF-8, or name its encoding, as in encoding='cp1250'."


def decode(raw: bytes, source: str, encoding: str | None = None) -> str:
    r"""Return the text of a file, with no byte-order mark and with ``\n`` for line ends.

    A byte-order mark decides, then `encoding`. Otherwise UTF-8, UTF-16 and UTF-32 are
    recognised from the bytes. Anything else is read as Windows-1252, with a warning if another
    code page would give other letters. `source` names the file in messages.

    >>> decode("β = 1\r\n".encode("utf-16"), "model.toml")
    'β = 1\n'
    """
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    known = marked or encoding or _unmarked_unicode(raw)
    if known is None and b"\0" in raw:
        raise _not_text(source)
    text = _decode_as(known or "cp1252", raw, source)
    # Old DOS and Windows tools end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\r\r\n" in text:  # Windows line ends that were converted twice
        text = _LINE_END.sub("\n", text)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise _not_text(source)
    if known is None and (doubtful := _CODE_PAGE_DEPENDENT.search(text)):
        line = text.count("\n", 0, doubtful.start()) + 1
        before = text[max(0, doubtful.start() - 40) : doubtful.start()]
        word = re.split(r"\W", before)[-1] + doubtful.group()
        warn(
            f"{source} is not UTF-8, so it was read as Windows-1252, which gives "
            f"{word!r} on line {line}. {_ADVICE}"
        )
    return text


def _unmarked_unicode(raw: bytes) -> str | None:
    """Name the Unicode encoding that the bytes are in, if any."""
    if b"\0" not in raw:
        try:
            raw.decode("utf-8")
        except UnicodeDecodeError:
            return None
        return "utf-8"
    # Digits and punctuation are ASCII in any language, and only the right width and byte
    # order turn their zero padding back into ASCII.
    sample = raw[:4096]
    for name, width in (("utf-32-le", 4), ("utf-32-be", 4), ("utf-16-le", 2), ("utf-16-be", 2)):
        ascii_characters = re.findall(r"[\t\n\r -~]", sample.decode(name, errors="replace"))
        if 4 * width * len(ascii_characters) > len(sample):
            return name
    return None


def _decode_as(encoding: str, raw: bytes, source: str) -> str:
    try:
        return raw.decode(encoding)
    except LookupError:
        raise EpisimError(
            f"Unknown encoding {encoding!r}. Use a name such as 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        line = len(_LINE_END.findall(raw[: error.start].decode(encoding, errors="replace"))) + 1
        raise EpisimError(
            f"{source}, line {line}: byte 0x{raw[error.start]:02x} is not valid {encoding}. "
            f"{_ADVICE}"
        ) from None


def _not_text(source: str) -> EpisimError:
    return EpisimError(f"{source} is not a text file: it holds zero bytes. Save it as UTF-8 text.")
