"""Reading text, TOML and XML files in the common encodings, and writing files safely."""

import codecs
import gzip
import hashlib
import io
import os
import re
import reprlib
import sys
import tempfile
import tomllib
import xml.etree.ElementTree as ET
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, Any, cast
from xml.parsers import expat

import tomli_w

from sumo_bridge.common.errors import InputError

MAX_TEXT_BYTES = 10_000_000
MAX_XML_BYTES = 4_000_000_000
CHUNK = 65_536  # Bytes of XML that are parsed at a time.
ENCODING_SAMPLE = 4_194_304  # Bytes from which the encoding of a large file is guessed.
UTF_8 = "utf-8-sig"  # With or without a byte-order mark.
_DECLARED_ENCODING = re.compile(rb"""<\?xml[^>]*encoding\s*=\s*["']([\w.:-]+)""")
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
SURVEY = "survey.json"  # A survey's record, ...
SURVEYED = "corridor.toml"  # ... and its corridor file.
CONFIG = "scenario.sumocfg"  # The name of every SUMO configuration that sumo-bridge writes.
GZIP = b"\x1f\x8b"  # The first two bytes of a gzip file.
Attributes = dict[str, str]


def as_path(value: Any, keyword: str) -> Path:
    """Check a path argument and expand `~`. `keyword` names the argument in the error message."""
    if not isinstance(value, str | os.PathLike) or value == "":
        raise InputError(f"`{keyword}` must be a path, not {reprlib.repr(value)}.")
    return Path(os.path.expanduser(value))


def check_file(path: Path, limit: int) -> None:
    if not path.is_file():
        problem = "this is not a file" if path.exists() else "no such file"
        raise InputError(f"{path}: {problem}. Check the path.")
    size = path.stat().st_size
    if size > limit:
        raise InputError(f"{path}: {size / 1e6:,.0f} MB is over the limit of {limit / 1e6:,.0f} MB for such a file.")


def _marked_encoding(data: bytes) -> str:
    """The encoding that a byte-order mark names. Without one, UTF-8."""
    for mark, encoding in _BOMS:
        if data.startswith(mark):
            return encoding
    return UTF_8


def read_text(path: Path, or_windows: bool = False) -> str:
    """Read UTF-8, or the encoding of a byte-order mark. With `or_windows`, invalid UTF-8 is read as Windows-1252."""
    check_file(path, MAX_TEXT_BYTES)
    data = path.read_bytes()
    encoding = _marked_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not or_windows or encoding != UTF_8:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8.") from None
        text = data.decode("cp1252", "replace")
    if "\0" in text:
        raise InputError(f"{path}: this is not UTF-8 text (UTF-16 without a byte-order mark?). Save it as UTF-8.")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")  # DOS programs end a file with that character.


@contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    """Open a plain or gzipped text file of any size: UTF-8, Windows-1252, or the encoding of a byte-order mark."""
    check_file(path, sys.maxsize)
    with _unzipped(path) as stream:
        start = stream.read(ENCODING_SAMPLE)
        stream.seek(0)
        encoding = _marked_encoding(start)
        sample = start.decode(encoding, "replace")
        if encoding == UTF_8 and "\ufffd" in sample[:-1]:  # The sample may end inside a character.
            encoding = "cp1252"
        if "\0" in sample:
            raise InputError(f"{path}: this is not text. Unpack it, or save it as CSV in UTF-8.")
        yield io.TextIOWrapper(stream, encoding, "replace")


@contextmanager
def _unzipped(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as raw:
            if raw.peek().startswith(GZIP):
                yield cast(IO[bytes], gzip.GzipFile(fileobj=raw))
            else:
                yield raw
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data is damaged ({error}). Compress the file again.") from None


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "Correct the TOML there."
        if re.search("[\u2018\u2019\u201c\u201d\u00a0]", text):
            hint = "The file holds curly quotes or no-break spaces; type plain ones."
        raise InputError(f"{path}: {error}. {hint}") from None
    except RecursionError:
        raise InputError(f"{path}: the TOML is nested too deeply.") from None


@contextmanager
def open_xml(path: Path) -> Iterator[Iterator[bytes | str]]:
    """Open a plain or gzipped XML file as chunks for a parser. Parse errors are raised as InputError."""
    check_file(path, MAX_XML_BYTES)
    try:
        with _unzipped(path) as stream:
            yield _chunks(stream)
    except (expat.ExpatError, ET.ParseError) as error:
        raise InputError(f"{path}: the XML is broken ({error}). Correct it there, and save it as UTF-8.") from None


def _chunks(stream: IO[bytes]) -> Iterator[bytes | str]:
    """SUMO reads encodings such as GBK, but the XML parser does not. Such files are decoded to text here."""
    first = stream.read(CHUNK)
    chunks = chain([first], iter(lambda: stream.read(CHUNK), b""))
    declared = _DECLARED_ENCODING.match(first)
    if declared and not declared[1].lower().startswith(b"utf"):
        yield from codecs.iterdecode(chunks, declared[1].decode())
    else:
        yield from chunks


def scan_xml(path: Path, start: Callable[[str, Attributes], None], end: Callable[[str], None] | None = None) -> None:
    """Parse an XML file as a stream. A KeyError or ValueError in a handler is reported with the line number."""
    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    with open_xml(path) as chunks:
        try:
            for chunk in chunks:
                parser.Parse(chunk)
            parser.Parse(b"", True)
        except InputError:
            raise
        except KeyError as error:
            raise InputError(f"{path}, line {parser.CurrentLineNumber}: {error} is missing. Add it.") from None
        except UnicodeError as error:
            raise InputError(
                f"{path}: it is not in the encoding that it declares ({error}). Save it as UTF-8."
            ) from None
        except (ValueError, LookupError) as error:
            raise InputError(f"{path}, line {parser.CurrentLineNumber}: {error}. Correct it there.") from None


def read_xml(path: Path) -> ET.Element:
    with open_xml(path) as chunks:
        try:
            return ET.fromstringlist(cast(list[bytes], chunks))
        except (ValueError, LookupError) as error:
            raise InputError(f"{path}: {error}. Save the file as UTF-8.") from None


def xml_bytes(root: ET.Element, compress: bool = False) -> bytes:
    ET.indent(root, "    ")
    data = ET.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"
    return gzip.compress(data, mtime=0) if compress else data


def write_xml(path: Path, root: ET.Element) -> None:
    path.write_bytes(xml_bytes(root, compress=path.suffix == ".gz"))


def element(parent: ET.Element, tag: str, attributes: dict[str, Any]) -> ET.Element:
    """Add a child, leaving out attributes that are None."""
    child = ET.SubElement(parent, tag)
    for key, value in attributes.items():
        if value is not None:
            text = f"{value:.10g}" if isinstance(value, float) else str(value)
            child.set(key, text)
    return child


def write_text(path: Path, text: str) -> None:
    """Replace the file atomically, so that a killed process leaves no half-written file."""
    partial = path.with_name(f".{path.name}.partial")
    partial.write_text(text, encoding="utf-8", newline="\n")
    os.replace(partial, path)


def write_toml(path: Path, tables: dict[str, Any], heading: str = "") -> None:
    """Write a settings, corridor or calibration file, with its format's version."""
    write_text(path, heading + tomli_w.dumps({"version": 1, **tables}))


@contextmanager
def temporary_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="sumo-bridge-", ignore_cleanup_errors=True) as name:
        yield Path(name)


def sha256(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
