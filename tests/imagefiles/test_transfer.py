import struct
from xml.sax.saxutils import escape

import pillow_heif
import pytest
from carrying import RGB, carried, decoded, saved, tiff
from PIL import Image, IptcImagePlugin, PngImagePlugin
from PIL.ExifTags import IFD
from PIL.ExifTags import Base as Tag

from udke_jax.imagefiles import exif as ours

pillow_heif.register_heif_opener()
TARGETS = ["jpg", "png", "webp", "tif"]
XMP = """<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
<rdf:Description rdf:about="" xmlns:dc="http://purl.org/dc/elements/1.1/" xmlns:e="http://ns.adobe.com/exif/1.0/"
 xmlns:tiff="http://ns.adobe.com/tiff/1.0/" xmlns:aux="http://ns.adobe.com/exif/1.0/aux/" xmlns:drone="urn:drone"
 xmlns:ps="http://ns.adobe.com/photoshop/1.0/" xmlns:pano="http://ns.google.com/photos/1.0/panorama/"
 e:GPSLatitude="secret-1" aux:SerialNumber="secret-2" drone:Lat="secret-3" tiff:ImageWidth="32" aux:Lens="50 mm"
 pano:FullPanoWidthPixels="100"><ps:City>secret-4</ps:City><e:PixelXDimension>32</e:PixelXDimension>
<dc:description><rdf:Alt><rdf:li xml:lang="x-default">Café &amp; quay</rdf:li></rdf:Alt></dc:description>
</rdf:Description></rdf:RDF></x:xmpmeta>""".encode()


def camera_exif(credit="© Studio"):
    exif = Image.Exif()
    exif.update({Tag.Make: "Maker", Tag.Artist: "Studio", Tag.Copyright: credit.encode(), Tag.Orientation: 6})
    exif[Tag.XPTitle] = "Quay\0".encode("utf-16-le")
    exif[IFD.Exif] = {
        Tag.DateTimeOriginal: "2001:02:03 04:05:06",
        Tag.LensModel: "50 mm",
        Tag.ExposureTime: 0.004,
        Tag.ExifImageWidth: 32,
        Tag.ExifImageHeight: 24,
        Tag.BodySerialNumber: "secret-body",
        Tag.LensSerialNumber: "secret-lens",
        Tag.MakerNote: b"secret-note",
    }
    exif[IFD.GPSInfo] = {1: "N", 2: (48.0, 8.0, 1.5), 18: "secret-datum"}
    return exif


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("source", ["JPEG", "PNG", "WEBP", "TIFF", "AVIF", "HEIF"])
def test_each_choice_keeps_what_it_says(source, target):
    content = saved(source, exif=camera_exif("(c)Studio" if source in ("TIFF", "AVIF") else "© Studio").tobytes())
    # Pillow spoils the sign in some of the files that it writes, so it is put there afterwards.
    content = content.replace(b"(c)Studio", "© Studio".encode())
    assert "© Studio".encode() in content
    (safe, notes), (everything, _), (none, _) = (carried(content, target, keep) for keep in ("safe", "all", "none"))
    for file in (safe, everything):
        image = Image.open(file)
        main, photo = image.getexif(), image.getexif().get_ifd(IFD.Exif)
        assert (main[Tag.Make], main[Tag.Artist], main.get(Tag.Orientation, 1)) == ("Maker", "Studio", 1)
        assert (photo[Tag.DateTimeOriginal], photo[Tag.LensModel]) == ("2001:02:03 04:05:06", "50 mm")
        assert (photo[Tag.ExifImageWidth], photo[Tag.ExifImageHeight]) == image.size == (48, 64)
        assert (photo[Tag.ExposureTime], main[Tag.XPTitle].decode("utf-16-le")) == (0.004, "Quay\0")
        assert "© Studio".encode() in file.getvalue()
    assert Image.open(everything).getexif().get_ifd(IFD.GPSInfo)[2] == (48, 8, 1.5)
    assert [file.getvalue().count(b"secret") for file in (safe, everything, none)] == [0, 4, 0]
    assert b"Maker" not in none.getvalue()
    assert notes == "the GPS location is left out; --metadata all keeps it"


def test_the_thumbnail_goes_and_types_stay():
    def directory(entries, following=0):
        return (
            struct.pack("<H", len(entries))
            + b"".join(struct.pack("<HHII", *e) for e in entries)
            + struct.pack("<I", following)
        )

    content = (
        b"II*\0\x08\0\0\0" + directory([(IFD.Exif, 4, 1, 26)], 44) + directory([(Tag.ExposureBiasValue, 10, 1, 74)])
    )
    content += directory([(513, 4, 1, 82), (514, 4, 1, 9)]) + struct.pack("<ii", 0, 3) + b"thumbnail"
    result = Image.open(carried(saved("JPEG", exif=b"Exif\0\0" + content), "jpg", "all")[0]).info["exif"]
    assert b"thumbnail" not in result
    assert struct.pack("<HHI", Tag.ExposureBiasValue, 10, 1) in result


@pytest.mark.parametrize("target", TARGETS)
def test_xmp_loses_what_is_private_or_false(target):
    source = saved("JPEG", xmp=XMP)
    safe, everything = (Image.open(carried(source, target, keep)[0]).info["xmp"].decode() for keep in ("safe", "all"))
    assert (safe.count("secret"), everything.count("secret")) == (0, 4)
    for packet in (safe, everything):
        assert all(kept in packet for kept in ("Café &amp; quay", 'aux:Lens="50 mm"', 'FullPanoWidthPixels="200"'))
        assert "32" not in packet
    assert "xmp" not in Image.open(carried(source, target, "none")[0]).info


def with_user_comment(text):
    exif = Image.Exif()
    exif[IFD.Exif] = {Tag.UserComment: b"UNICODE\0" + text.encode("utf-16-be")}
    return saved("JPEG", exif=exif)


def with_text(text):
    info = PngImagePlugin.PngInfo()
    info.add_text("Description", text)
    return saved("PNG", pnginfo=info)


CAPTIONS = {
    "description": lambda text: tiff(description=text, metadata=None),
    "description beside the shape": lambda text: tiff(description=text),
    "comment": lambda text: saved("JPEG", comment=text),
    "user comment": with_user_comment,
    "text": with_text,
    "XMP": lambda text: saved("JPEG", xmp=XMP.replace("Café &amp; quay".encode(), escape(text).encode())),
}


@pytest.mark.parametrize("place", CAPTIONS)
@pytest.mark.parametrize(
    ("text", "prose"),
    [
        ('{"where": [48.1372, 11.5756]}', False),
        ('[{"y": 48.1372}]', False),
        ('Flight 3 {"y": 48.1372}', False),
        ("<fix><y>48.1372</y></fix>", False),
        ("gain=2\nGPS_Latitude=48.1372", False),
        ("Quay, lat: -48.1372", False),
        ("[Untitled] A long quay <1950>, of 48.1372 acres", True),
    ],
)
def test_a_caption_stays_unless_it_holds_data_or_a_position(place, text, prose):
    files = [carried(CAPTIONS[place](text), "tif", keep)[0].getvalue().replace(b"\0", b"") for keep in ("safe", "all")]
    assert [b"48.1372" in content for content in files] == [prose, True]


def test_gdals_copy_of_the_location_goes():
    items = '<Item name="EXIF_GPSLatitude">(48) (8) (1.5)</Item><Item name="UNITTYPE" sample="0">K</Item>'
    file, _ = carried(tiff(extratags=[(42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>")]), "tif")
    assert (b"(48)" in file.getvalue(), b"UNITTYPE" in file.getvalue()) == (False, True)


def test_iptc_captions_stay_without_their_place():
    records = b"".join(b"\x1c\2" + struct.pack(">BH", n, len(v)) + v for n, v in ((120, b"A quay"), (90, b"secret")))
    block = b"Photoshop 3.0\x008BIM\4\4\0\0" + struct.pack(">I", len(records)) + records
    source = saved("JPEG", extra=b"\xff\xed" + struct.pack(">H", len(block) + 2) + block)
    for target in ("jpg", "tif"):
        safe, everything = (
            IptcImagePlugin.getiptcinfo(Image.open(carried(source, target, k)[0])) for k in ("safe", "all")
        )
        assert (safe, everything) == ({(2, 120): b"A quay"}, {(2, 120): b"A quay", (2, 90): b"secret"})
    assert Image.open(carried(source, "png")[0]).getexif()[Tag.ImageDescription] == "A quay"


def test_text_and_comments_stay_or_move_to_exif_or_are_named():
    info = PngImagePlugin.PngInfo()
    for key, value in (
        ("Author", "Atelier 写真"),
        ("Comment", "A quay"),
        ("Warning", "Wet"),
        ("exif:GPSLatitude", "secret"),
    ):
        info.add_text(key, value)
    source = saved("PNG", pnginfo=info)
    assert Image.open(carried(source, "png")[0]).text == {
        "Author": "Atelier 写真",
        "Comment": "A quay",
        "Warning": "Wet",
    }
    file, notes = carried(source, "jpg")
    assert Image.open(file).info["comment"] == b"A quay"
    assert "Atelier 写真".encode() in Image.open(file).info["exif"]
    assert notes == "JPEG has no place for the text 'warning'; left out"
    assert Image.open(carried(file.getvalue(), "png")[0]).text == {"Comment": "A quay"}
    assert "copyright" in carried(source, "bmp")[1]


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"exif": camera_exif().tobytes()[:90]}, "EXIF"),
        ({"exif": b"Exif\0\0nonsense"}, "EXIF"),
        ({"xmp": XMP[:300]}, "XMP"),
        ({"xmp": b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'}, "XMP"),
    ],
)
def test_broken_metadata_is_named_and_the_picture_still_done(options, name):
    file, notes = carried(saved("WEBP", **options), "png")
    assert f"{name} data cannot be read" in notes
    assert sorted(Image.open(file).size) == [48, 64]


def test_what_is_too_long_for_jpeg_is_named():
    exif = Image.Exif()
    exif[Tag.ImageDescription] = "long " * 20_000
    assert carried(saved("PNG", exif=exif), "jpg")[1] == "the EXIF data is too long for JPEG; left out"


def test_a_big_endian_bigtiff_keeps_its_credits():
    picture = decoded(tiff(RGB, bigtiff=True, byteorder=">", extratags=[(Tag.Artist, "s", 0, "Studio")]))
    assert (ours.value(picture.metadata, Tag.Artist), picture.notes) == (b"Studio", [])
