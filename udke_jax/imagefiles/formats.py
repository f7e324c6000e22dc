"""The image formats that are supported, what each can hold, and which files claim to be pictures."""

import os
import re
from pathlib import Path
from typing import NamedTuple


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    signature: bytes  # A regular expression for the first bytes. Pillow's tests need every plugin imported.
    codec: str  # The module that reads it.
    depths: tuple[str, ...] = ()  # The NumPy dtypes that it is written in, shallowest first. None: it is only read.
    alpha: bool = True
    grey: bool = True
    profile: bool = True
    longest: int = 10**7  # The most pixels along one side.


_NUMBERS = (*(f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("u", "")), "float16", "float32", "float64")
PNG = Format("PNG", (".png", ".apng"), rb"\x89PNG\r\n\x1a\n", "png", ("uint8", "uint16"), longest=10**6)  # libpng's.
JPEG = Format(
    "JPEG", (".jpg", ".jpeg", ".jpe", ".jfif"), rb"\xff\xd8\xff", "pillow", ("uint8",), alpha=False, longest=65500
)
TIFF = Format("TIFF", (".tif", ".tiff"), rb"II[*+]\0|MM\0[*+]", "tiff", _NUMBERS)
WEBP = Format("WebP", (".webp",), rb"RIFF....WEBP", "pillow", ("uint8",), grey=False, longest=16383)
BMP = Format(
    "BMP", (".bmp",), rb"BM(.{13}\0{3}|.{0,15}\Z)", "pillow", ("uint8",), alpha=False, profile=False, longest=32767
)
GIF = Format("GIF", (".gif",), rb"GIF8[79]a", "pillow")
AVIF = Format("AVIF", (".avif",), rb"....ftyp(....)*avi[fs]", "heif")
HEIC = Format("HEIC", (".heic", ".heif", ".hif"), rb"....ftyp(....)*(hei[cxms]|hev[cx]|m[is]f1)", "heif")
JXL = Format("JPEG XL", (".jxl",), rb"\xff\x0a|\0\0\0\x0cJXL \r\n\x87\n", "jxl")
_ALL = (PNG, JPEG, TIFF, WEBP, BMP, GIF, AVIF, HEIC, JXL)  # An AVIF file has one of HEIC's brands too.
BY_SUFFIX = {suffix: kind for kind in _ALL for suffix in kind.suffixes}
NAMES = "PNG, JPEG, TIFF, WebP, BMP, GIF, HEIC, AVIF or JPEG XL"

RAW_ADVICE = "a camera RAW file; develop it first, in darktable or RawTherapee for instance, and export a 16-bit TIFF"
HEADER = 64  # The bytes that tell formats apart.
_RAW_SIGNATURE = rb"IIR[OS]|MMOR|IIU\0|FUJIFILMCCD-RAW|FOVb|\0MRM|II\x1a\0\0\0HEAPCCDR|....ftypcrx |II\*\0....CR\x02"
_RAW_SUFFIX = re.compile(
    r"\.(3fr|arw|cr[23w]|dcr|dng|erf|fff|gpr|iiq|k25|kdc|mef|mos|mrw|nef|nrw|orf|pef|raf|rw[2l]|sr[2fw]|x3f)"
)
_UNREAD_SUFFIX = re.compile(r"\.(czi|dcm|dds|exr|fits?|fts|j2k|jp2|jxr|lif|nd2|p[bfgnp]m|pcx|ps[bd]|qoi|tga|xcf|xisf)")
_SIDECAR_SUFFIXES = {".thm", ".ovr", ".msk"}  # Pictures by content, but only previews and masks of another file.


def identify(start: bytes, name: str) -> Format:
    """The format, or an error that says what the file is instead."""
    if not start:
        raise ValueError(f"{name}: the file is empty")
    kind = next((kind for kind in _ALL if re.match(kind.signature, start, re.DOTALL)), None)
    suffix = Path(name).suffix.lower()
    # Most RAW formats are TIFF files whose first picture is a thumbnail.
    if re.match(_RAW_SIGNATURE, start, re.DOTALL) or (kind in (None, TIFF) and _RAW_SUFFIX.fullmatch(suffix)):
        raise ValueError(f"{name}: {RAW_ADVICE}")
    if kind:
        return kind
    if _UNREAD_SUFFIX.fullmatch(suffix):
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


def world_name(picture: Path) -> Path:
    """The usual name of the world file that places a picture on a map: `a.pgw` for `a.png`."""
    return picture.with_suffix(picture.suffix[:2] + picture.suffix[-1:] + "w")


def world_file(picture: Path) -> Path | None:
    """The world file beside a picture, if it has one, looked for in GDAL's order."""
    return sidecar(picture, world_name(picture).suffix, picture.suffix + "w", ".wld") if picture.suffix else None


def sidecar(picture: Path, *suffixes: str) -> Path | None:
    """The first file that has the picture's stem and one of these suffixes, in either letter case."""
    names = (picture.stem + case(suffix) for suffix in suffixes for case in (str.lower, str.upper))
    return next(filter(Path.is_file, map(picture.with_name, names)), None)


def list_files(folder: Path) -> list[Path]:
    """Every file below the folder that is not hidden, in name order. Each linked folder is entered once."""
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder}: no such folder")
    files = []
    entered = set()
    pending = [folder]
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
    suffix = path.suffix.lower()
    return bool(_RAW_SUFFIX.fullmatch(suffix) or _UNREAD_SUFFIX.fullmatch(suffix)) or is_image(path)


def list_images(folder: Path) -> list[Path]:
    return list(filter(is_image, list_files(folder)))
