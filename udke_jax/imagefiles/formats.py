"""The image formats that are supported, what each can hold, and which files claim to be pictures."""

import os
from pathlib import Path
from typing import NamedTuple


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    depths: tuple[str, ...] = ()  # The NumPy dtypes that it is written in, shallowest first. None: it is only read.
    alpha: bool = True
    grey: bool = True
    profile: bool = True
    longest: int = 10**7  # The most pixels along one side.


_NUMBERS = (*(f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("u", "")), "float16", "float32", "float64")
PNG = Format("PNG", (".png", ".apng"), ("uint8", "uint16"), longest=10**6)  # libpng's limit.
JPEG = Format("JPEG", (".jpg", ".jpeg", ".jpe", ".jfif"), ("uint8",), alpha=False, longest=65500)
TIFF = Format("TIFF", (".tif", ".tiff"), _NUMBERS)
WEBP = Format("WebP", (".webp",), ("uint8",), grey=False, longest=16383)
BMP = Format("BMP", (".bmp",), ("uint8",), alpha=False, profile=False, longest=32767)
GIF = Format("GIF", (".gif",))
HEIC = Format("HEIC", (".heic", ".heif", ".hif"))
AVIF = Format("AVIF", (".avif",))
JXL = Format("JPEG XL", (".jxl",))
_ALL = (PNG, JPEG, TIFF, WEBP, BMP, GIF, HEIC, AVIF, JXL)
BY_SUFFIX = {suffix: kind for kind in _ALL for suffix in kind.suffixes}
NAMES = ", ".join(kind.name for kind in _ALL[:-1]) + f" or {_ALL[-1].name}"

RAW_ADVICE = "a camera RAW file; develop it first, in darktable or RawTherapee for instance, and export a 16-bit TIFF"
HEADER = 64  # The bytes that tell formats apart.
_RAW_SUFFIXES = {
    *(".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".dng", ".erf", ".fff", ".gpr", ".iiq", ".k25", ".kdc", ".mef"),
    *(".mos", ".mrw", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".rwl", ".sr2", ".srf", ".srw", ".x3f"),
}
_RAW_STARTS = (b"IIRO", b"IIRS", b"MMOR", b"IIU\0", b"FUJIFILMCCD-RAW", b"FOVb", b"\0MRM", b"II\x1a\0\0\0HEAPCCDR")
_UNREAD_SUFFIXES = {
    *(".czi", ".dcm", ".dds", ".exr", ".fit", ".fits", ".fts", ".j2k", ".jp2", ".jxr", ".lif", ".nd2", ".pbm", ".pcx"),
    *(".pfm", ".pgm", ".pnm", ".ppm", ".psb", ".psd", ".qoi", ".tga", ".xcf", ".xisf"),
}
_SIDECAR_SUFFIXES = {".thm", ".ovr", ".msk"}  # Pictures by content, but only previews and masks of another file.


def recognise(start: bytes) -> Format | None:
    """The format of a file that begins with these bytes."""
    if start.startswith(b"\x89PNG\r\n\x1a\n"):
        return PNG
    if start.startswith(b"\xff\xd8\xff"):
        return JPEG
    if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return TIFF
    if start[:4] == b"RIFF" and start[8:12] == b"WEBP":
        return WEBP
    if start.startswith(b"BM") and not any(start[15:18]):  # Two letters alone would claim some text files.
        return BMP
    if start[:6] in (b"GIF87a", b"GIF89a"):
        return GIF
    if start.startswith((b"\xff\x0a", b"\0\0\0\x0cJXL \r\n\x87\n")):
        return JXL
    if start[4:8] == b"ftyp":
        brands = {start[i : i + 4] for i in range(8, min(len(start), int.from_bytes(start[:4])), 4)}
        if brands & {b"avif", b"avis"}:
            return AVIF
        if brands & {b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1"}:
            return HEIC
    return None


def identify(start: bytes, name: str) -> Format:
    """The format, or an error that says what the file is instead."""
    kind, suffix = recognise(start), Path(name).suffix.lower()
    if not start:
        raise ValueError(f"{name}: the file is empty")
    # Most RAW formats are TIFF files whose first picture is a thumbnail.
    if start.startswith(_RAW_STARTS) or start[4:12] == b"ftypcrx " or (kind is TIFF and start[8:11] == b"CR\2"):
        raise ValueError(f"{name}: {RAW_ADVICE}")
    if kind in (None, TIFF) and suffix in _RAW_SUFFIXES:
        raise ValueError(f"{name}: {RAW_ADVICE}")
    if kind:
        return kind
    if suffix in _UNREAD_SUFFIXES:
        raise ValueError(f"{name}: {suffix} files are not read; convert it to TIFF or PNG first")
    if suffix in BY_SUFFIX and len(start) < HEADER:
        raise ValueError(f"{name}: not a {NAMES} image, or truncated after {len(start)} bytes")
    raise ValueError(f"{name}: not a {NAMES} image; if it is a picture, convert it to TIFF or PNG first")


def by_content(path: Path) -> Format:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
    with path.open("rb") as file:
        return identify(file.read(HEADER), str(path))


def by_name(path: Path) -> Format:
    kind = BY_SUFFIX.get(path.suffix.lower())
    if not kind or not kind.depths:
        raise ValueError(f"{path}: cannot write this format; end the name in .png, .jpg, .tif, .webp or .bmp")
    return kind


def list_files(folder: Path) -> list[Path]:
    """Every file below the folder that is not hidden, in name order. Each linked folder is entered once."""
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder}: no such folder")
    files, entered, pending = [], set(), [folder]
    above = set(Path(os.path.realpath(folder)).parents)  # A link to one of these is a loop as well.
    while pending:
        current = pending.pop()
        if (real := Path(os.path.realpath(current))) in entered or real in above:
            continue
        entered.add(real)
        for path in sorted(current.iterdir()):
            if path.name.startswith("."):
                continue
            if not path.is_dir():
                files.append(path)
            else:  # Links wait, so that a folder that is also there in person keeps its own name.
                pending.insert(0 if path.is_symlink() else len(pending), path)
    return sorted(files, key=lambda path: path.parts)


def is_image(path: Path) -> bool:
    """Whether it is in a format that is read, by name or by content. A damaged one counts, so that it gets reported."""
    try:
        suffix = path.suffix.lower()
        return suffix in BY_SUFFIX or (suffix not in _SIDECAR_SUFFIXES and bool(by_content(path)))
    except (ValueError, OSError):
        return False


def claims_picture(path: Path) -> bool:
    """Also true of pictures that will be refused, such as camera RAW."""
    return path.suffix.lower() in _RAW_SUFFIXES | _UNREAD_SUFFIXES or is_image(path)


def list_images(folder: Path) -> list[Path]:
    return list(filter(is_image, list_files(folder)))
