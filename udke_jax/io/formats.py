"""The image formats that are supported, and what each can hold."""

from pathlib import Path
from typing import NamedTuple


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    depths: tuple[str, ...]  # NumPy dtypes, shallowest first.
    alpha: bool
    grey: bool
    profile: bool
    longest: int  # The most pixels along one side.


PNG = Format("PNG", (".png",), ("uint8", "uint16"), True, True, True, 10**7)
JPEG = Format("JPEG", (".jpg", ".jpeg", ".jpe", ".jfif"), ("uint8",), False, True, True, 65500)
TIFF = Format("TIFF", (".tif", ".tiff"), ("uint8", "uint16", "float32"), True, True, True, 10**7)
WEBP = Format("WebP", (".webp",), ("uint8",), True, False, True, 16383)
BMP = Format("BMP", (".bmp",), ("uint8",), False, True, False, 32767)
BY_SUFFIX = {suffix: kind for kind in (PNG, JPEG, TIFF, WEBP, BMP) for suffix in kind.suffixes}


def by_content(path: Path) -> Format:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    with path.open("rb") as file:
        start = file.read(12)
    if start.startswith(b"\x89PNG\r\n\x1a\n"):
        return PNG
    if start.startswith(b"\xff\xd8\xff"):
        return JPEG
    if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return TIFF
    if start[:4] == b"RIFF" and start[8:] == b"WEBP":
        return WEBP
    if start.startswith(b"BM"):
        return BMP
    raise ValueError(f"{path}: {'not a PNG, JPEG, TIFF, WebP or BMP image' if start else 'the file is empty'}")


def by_name(path: Path) -> Format:
    if path.suffix.lower() not in BY_SUFFIX:
        raise ValueError(f"{path}: cannot write this format; end the name in .png, .jpg, .tif, .webp or .bmp")
    return BY_SUFFIX[path.suffix.lower()]


def list_files(folder: Path) -> list[Path]:
    """Every file below the folder that is not hidden, in name order."""
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder}: no such folder")
    return sorted(
        (
            path
            for path in folder.rglob("*")
            if not path.is_dir() and not any(part.startswith(".") for part in path.relative_to(folder).parts)
        ),
        key=lambda path: path.parts,
    )


def list_images(folder: Path) -> list[Path]:
    """The files that are images by name or by content. A damaged one is listed, so that it gets reported."""

    def is_image(path: Path) -> bool:
        try:
            return path.suffix.lower() in BY_SUFFIX or bool(by_content(path))
        except (ValueError, OSError):
            return False

    return list(filter(is_image, list_files(folder)))
