"""Read a text file in any encoding as blocks of whole lines in UTF-8."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass

from mnar_dask.errors import MnarError
from mnar_dask.readers.files import File

BYTES_PER_BLOCK = 2**25
_LONGEST_QUOTED_FIELD = 2**20
_WIDE_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Python's "surrogateescape" keeps each byte that is not UTF-8 as one of these characters.
_STRAY = "[\udc80-\udcff]"
_AS_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", errors="replace") for b in range(0x80, 0x100)}


@dataclass(frozen=True)
class Block:
    data: bytes
    guessed: str | None = None  # a word that shows how bytes that are not UTF-8 were read


def blocks(
    file: File, encoding: str | None, *, span: tuple[int, int] | None = None, size: int | None = None
) -> Iterator[Block]:
    """The file's text with `\\n` line ends, never cut inside quotes. `encoding` is for what is not Unicode.

    `span` takes only the lines that start in that range of bytes of an uncompressed file.
    """
    rest, size = b"", size or BYTES_PER_BLOCK
    for data in _pieces(file, size) if span is None else _span(file, *span):
        data = rest + data
        cut = _last_line_end(data)
        rest = data[cut:]
        if cut:
            yield _as_utf8(data[:cut], file, encoding)
    if rest:
        yield _as_utf8(rest + b"\n", file, encoding)


def can_split(file: File) -> bool:
    """Whether reading can start at any line end: plain bytes, and no sign of line breaks inside quotes."""
    if file.packing():
        return False
    with file.open() as stream:
        start = stream.read(2**20)
    lines = start.split(b"\n")[:-1]
    return bool(lines) and not _wide_encoding(start) and not any(line.count(b'"') % 2 for line in lines)


def guess_caution(source: str, word: str) -> str:
    return (
        f"{source} is not UTF-8 and was read as cp1252, which gives '{word}'; "
        "if that is wrong, name the code page with encoding= (--encoding)"
    )


def _pieces(file: File, size: int) -> Iterator[bytes]:
    with file.open_unpacked() as stream:
        data = stream.read(size)
        wide = _wide_encoding(data)
        decoder = codecs.getincrementaldecoder(wide)() if wide else None
        while data:
            try:
                yield decoder.decode(data).encode() if decoder else data
            except UnicodeError as error:
                raise MnarError(f"{file} starts as {wide} text but is not: {error}. Save it again.") from None
            data = stream.read(size)


def _span(file: File, start: int, stop: int) -> Iterator[bytes]:
    with file.open() as stream:
        if start:
            stream.seek(start - 1)
            stream.readline()
        if stream.tell() < stop:
            data = stream.read(stop - stream.tell())
            yield data if data.endswith(b"\n") else data + stream.readline()


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _WIDE_MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1:200:2]), ("utf-16-be", start[:200:2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return None


def _last_line_end(data: bytes) -> int:
    newline = b"\n" if b"\n" in data else b"\r"
    last = cut = data.rfind(newline) + 1
    open_quote = data.count(b'"', 0, cut) % 2
    while open_quote and cut and last - cut < _LONGEST_QUOTED_FIELD:
        earlier = data.rfind(newline, 0, cut - 1) + 1
        open_quote ^= data.count(b'"', earlier, cut) % 2
        cut = earlier
    return last if open_quote else cut  # A quote that stays open so long is a plain character.


def _as_utf8(data: bytes, file: File, encoding: str | None) -> Block:
    data = data.removeprefix(codecs.BOM_UTF8)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    try:
        if not data.isascii():
            data.decode()
        return Block(data)
    except UnicodeDecodeError:
        if encoding is None:
            return _guess_western(data, file)
    try:
        return Block(data.decode(encoding).encode())
    except (UnicodeError, LookupError) as error:
        raise MnarError(f"{file} cannot be read as {encoding}: {error}. Name another encoding.") from None


def _guess_western(data: bytes, file: File) -> Block:
    """Western text has accents here and there; other scripts give runs of bytes that we cannot tell apart."""
    text = data.decode(errors="surrogateescape")
    runs = [len(run) for run in re.findall(f"[^\0-\x7f]*{_STRAY}[^\0-\x7f]*", text)]
    western = text.translate(_AS_WESTERN)
    first = next(re.finditer(_STRAY, text)).start()
    word = re.split(r'[\s,;"]', western[max(0, first - 20) : first])[-1]
    word += re.split(r'[\s,;"]', western[first : first + 20])[0]
    if "\ufffd" in western or sum(run for run in runs if run > 2) > 0.2 * sum(runs):
        raise MnarError(
            f"{file} is not UTF-8, and as Western text it would have '{word}'. Name its code page with "
            "encoding= (--encoding), such as cp1251, gbk or shift_jis, or save it as UTF-8."
        )
    return Block(western.encode(), word)
