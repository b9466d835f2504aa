"""Opens a file, and whatever is packed in it, as streams. Nothing is written to disk."""

import bz2
import gzip
import io
import lzma
import struct
import sys
import tarfile
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any, NamedTuple

from delagd.config.spans import Limits
from delagd.errors import InputError
from delagd.formats.streams import splitting
from delagd.formats.streams.blocks import HEAD_BYTES, CutShortError, NoSpansError, raising
from delagd.formats.streams.frames import ZSTD, frames, is_framed
from delagd.formats.streams.growth import Growth

if sys.version_info >= (3, 14):
    from compression import zstd as zstd
else:
    from backports import zstd as zstd

STDIN = Path("-")
WORKBOOK = "is a workbook; save the sheet as CSV"

MOST_LAYERS = 6
"""A packed file in a packed tar in a zip has four. An archive can be made to hold itself."""
LARGEST_HELD_ZIP_MIB = 256
"""A zip's index is at its end, so one that comes from a pipe or from another archive is held in memory."""

_BLOCK_BYTES = 1 << 20
_SIP_BYTES = 1 << 12
_LONGEST_TAR_HEADER = 1 << 20
_ZSTD_PREFACE = b"\x50\x2a\x4d\x18"  # a frame to be skipped, which pzstd writes first
_PACKINGS: dict[tuple[bytes, ...], tuple[str, Callable[[Any], Any]]] = {
    (b"\x1f\x8b",): ("a gzip file", gzip.open),
    (ZSTD, _ZSTD_PREFACE): ("a zstd file", zstd.open),
    (b"\xfd7zXZ\0",): ("an xz file", lzma.open),
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): ("a bzip2 file", bz2.open),
}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_OF_A_WORKBOOK = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_ZIP_ENCRYPTED = 1
_DAMAGE = (
    *(EOFError, OSError, zlib.error, zstd.ZstdError, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile),
    # What the archives' libraries raise of nonsense in a header.
    *(ValueError, IndexError, OverflowError, NotImplementedError, RecursionError, struct.error),
)


class Member(NamedTuple):
    names: tuple[str, ...]
    """Its path in each archive around it; none for a file by itself."""
    blocks: Iterator[bytes]
    """Of use only until the next member is asked for."""
    framed: bool = False
    """Whether each block is one whole message of the Collector's."""


def members(path: Path, limits: Limits, progress: Callable[[int], object]) -> Iterator[Member]:
    """Errors do not name the file. `progress` is told of each number of bytes read from it."""
    with ExitStack() as stack:
        with _blaming(None):
            file = sys.stdin.buffer if path == STDIN else stack.enter_context(path.open("rb"))
            size = 0 if path == STDIN else path.stat().st_size
        yield from _Unpacker(Growth(limits, size)).open(file, progress)


@contextmanager
def _blaming(packing: str | None) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        if packing is None:
            raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
        # The Collector packs with zstd as it writes. Any other packed file that ends early is a failed copy.
        growing = isinstance(error, EOFError) and "zstd" in packing
        raise (CutShortError if growing else InputError)(f"is {packing} that is cut short or damaged") from None


class _Stream:
    """A file that can only go forward. It shows its head, and gives out all that it got before an error."""

    def __init__(self, read: Callable[[int], bytes], packing: str | None, count: Callable[[int], object]) -> None:
        self._read, self._packing, self._count = read, packing, count
        self._error: InputError | None = None
        self._place, self._unread = 0, b""
        self.head = self._unread = self.read(HEAD_BYTES)
        self._place = 0

    def read(self, size: int) -> bytes:
        parts, self._unread = [self._unread[:size]] if self._unread else [], self._unread[size:]
        size -= sum(map(len, parts))
        while size > 0 and self._error is None:
            try:
                with _blaming(self._packing):
                    part = self._read(min(size, _BLOCK_BYTES))
            except InputError as error:
                self._error = error
                break
            if not part:
                break
            self._count(len(part))
            parts.append(part)
            size -= len(part)
        if self._error and not parts:
            raise self._error
        self._place += len(block := b"".join(parts))
        return block

    def sip(self, size: int = _SIP_BYTES) -> bytes:
        """For what unpacks. It may read little ahead, as what was read vouches for what comes out."""
        return self.read(min(size, _SIP_BYTES))

    def blocks(self) -> Iterator[bytes]:
        return iter(partial(self.read, _BLOCK_BYTES), b"")

    def tell(self) -> int:
        return self._place

    def seek(self, place: int) -> None:
        if place < self._place:
            raise EOFError
        while self._place < place and self.read(min(place - self._place, _BLOCK_BYTES)):
            pass


class _TarStream:
    """Watches the headers, since tarfile reads one of any size, and takes a broken one for the archive's end."""

    def __init__(self, stream: _Stream) -> None:
        self.seek, self.tell, self._stream = stream.seek, stream.tell, stream
        self.last = b""
        self.header_bytes: int | None = 0
        """None while a member's content is read."""

    def read(self, size: int) -> bytes:
        if self.header_bytes is not None:
            self.header_bytes += size
            if size < 0 or self.header_bytes > _LONGEST_TAR_HEADER:
                raise tarfile.ReadError
        self.last = self._stream.read(size)
        return self.last

    def seekable(self) -> bool:
        return False


class _Unpacker:
    def __init__(self, growth: Growth) -> None:
        self._growth = growth

    def open(self, file: IO[bytes], progress: Callable[[int], object]) -> Iterator[Member]:
        def count(size: int) -> None:
            progress(size)
            self._growth.add(0, size)

        stream = _Stream(file.read, None, count)
        if not (stream.head.startswith(_ZIP) and file.seekable()):
            return self._unpack(stream, (), 1)
        return self._zip_file(file, file.seek(0, io.SEEK_END) - len(stream.head), progress)

    def _inner(self, file: Any, packing: str, names: tuple[str, ...], layer: int) -> Iterator[Member]:
        if layer > MOST_LAYERS:
            raise InputError(f"is packed more than {MOST_LAYERS} times over")
        return self._unpack(_Stream(file.read1, packing, partial(self._growth.add, layer)), names, layer + 1)

    def _unpack(self, stream: _Stream, names: tuple[str, ...], layer: int) -> Iterator[Member]:
        """`layer` is that of whatever is packed in the stream."""
        packed = next((each for magic, each in _PACKINGS.items() if stream.head.startswith(magic)), None)
        if packed:
            with packed[1](SimpleNamespace(read=stream.sip)) as file:
                yield from self._inner(file, packed[0], names, layer)
        elif stream.head.startswith(_ZIP):
            yield from self._zip(_held(stream), names, layer, int)
        elif stream.head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in stream.head[:257]:
            yield from self._tar(stream, names, layer)
        elif is_framed(stream.head):
            messages = map(partial(self._message, layer), frames(iter(stream.sip, b"")))
            yield Member(names, self._counted(messages), framed=True)
        else:
            yield Member(names, self._counted(stream.blocks()))

    def _counted(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        """Holds blocks back while the file may be past a limit, since decoding takes far longer than unpacking."""
        held: deque[bytes] = deque()
        try:
            for block in blocks:
                self._growth.add_content(len(block))
                held.append(block)
                while held and not self._growth.is_in_doubt:
                    yield held.popleft()
        except CutShortError:
            yield from held
            raise
        yield from held

    def _message(self, layer: int, frame: bytes) -> bytes:
        if not frame.startswith(ZSTD):
            return frame
        message = io.BytesIO()
        with _blaming("a file of the Collector's with a message"), zstd.open(io.BytesIO(frame)) as file:
            while block := file.read1(_BLOCK_BYTES):
                self._growth.add(layer, message.write(block))
                if message.tell() > splitting.LARGEST_DOCUMENT_MIB << 20:
                    raise InputError(f"holds a message that is larger than {splitting.LARGEST_DOCUMENT_MIB} MiB")
        return message.getvalue()

    def _zip_file(self, file: IO[bytes], unread: int, progress: Callable[[int], object]) -> Iterator[Member]:
        def advance(size: int) -> None:
            nonlocal unread
            progress(size := min(size, unread))
            unread -= size

        self._growth.add(0, unread)
        yield from self._zip(file, (), 1, advance)
        advance(unread)

    def _zip(
        self, file: IO[bytes], names: tuple[str, ...], layer: int, progress: Callable[[int], object]
    ) -> Iterator[Member]:
        with _blaming("a zip archive"), zipfile.ZipFile(file) as archive:
            if _OF_A_WORKBOOK.intersection(archive.namelist()):
                yield Member(names, raising(NoSpansError(WORKBOOK)))
                return
            self._growth.expect(layer, sum(entry.file_size for entry in archive.infolist()))
            for entry in archive.infolist():
                if not entry.is_dir() and not _is_hidden(entry.filename):
                    if entry.flag_bits & _ZIP_ENCRYPTED:
                        raise InputError("is a zip archive with a password; unpack it first")
                    # zipfile sets no bound on what one block of any other method grows to.
                    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                        raise InputError("is a zip archive that is packed otherwise than by deflate; unpack it first")
                    with archive.open(entry) as content:
                        yield from self._inner(content, "a zip archive", (*names, entry.filename), layer)
                progress(entry.compress_size)

    def _tar(self, stream: _Stream, names: tuple[str, ...], layer: int) -> Iterator[Member]:
        watched: Any = _TarStream(stream)
        with _blaming("a tar archive"), tarfile.open(fileobj=watched, mode="r:") as archive:
            while entry := archive.next():
                if entry.isfile() and not _is_hidden(entry.name):
                    watched.header_bytes = None
                    yield from self._inner(archive.extractfile(entry), "a tar archive", (*names, entry.name), layer)
                watched.header_bytes = 0
                archive.members.clear()  # type: ignore[attr-defined]
            # Reading on to the end also checks the sum of whatever the archive is packed in.
            if watched.last != bytes(tarfile.BLOCKSIZE) or any(block.strip(b"\0") for block in stream.blocks()):
                raise tarfile.ReadError


def _held(stream: _Stream) -> IO[bytes]:
    held = io.BytesIO()
    for block in stream.blocks():
        if held.tell() + len(block) > LARGEST_HELD_ZIP_MIB << 20:
            raise InputError(f"is or holds a zip archive of over {LARGEST_HELD_ZIP_MIB} MiB; save that as a file")
        held.write(block)
    return held


def _is_hidden(name: str) -> bool:
    return any(part == "__MACOSX" or (part.startswith(".") and part.strip(".")) for part in name.split("/"))
