"""A file is what its bytes say, and text is read as people save it."""

import codecs
import gzip
import random

import pytest

from tests.support.files import gif, jpeg, pdf, png, webp
from turnwire.engine.attachments import media

WORDS = ["Größe", "naïve", "“quoted”", "12 €", "café,", "plain", "tab\there", "a;b;c"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (png(), "image/png"),
        (jpeg(), "image/jpeg"),
        (gif(), "image/gif"),
        (webp(), "image/webp"),
        (pdf(), "application/pdf"),
        (b"\r\n" + pdf(), "application/pdf"),
        (b"GIF89a is the format's second version", "text/plain"),
        (b"A PDF begins with %PDF-1.4", "text/plain"),
        (b'<svg onload="alert(1)"/>', "text/plain"),
        (b"<!doctype html><script></script>", "text/plain"),
        (b"\x1b[31mA coloured log\x1b[0m\x0c", "text/plain"),
        (gzip.compress(b"text", mtime=0), "application/octet-stream"),
        (b"RIFF\x24\0\0\0WAVEfmt \x10\0\0\0\1\0", "application/octet-stream"),
        (bytes(100), "application/octet-stream"),
    ],
    ids=lambda value: value if isinstance(value, str) else repr(value[:8]),
)
def test_the_bytes_decide_the_type(data, expected):
    assert media.media_type(data) == expected


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_text_comes_back_the_same_however_it_was_saved(encoding):
    chance = random.Random(encoding)
    for _ in range(200):
        lines = [" ".join(chance.choices(WORDS, k=chance.randint(1, 5))) for _ in range(chance.randint(1, 4))]
        saved = chance.choice(["\n", "\r\n", "\r"]).join(lines).encode(encoding)
        assert (media.media_type(saved), media.as_text(saved)) == ("text/plain", "\n".join(lines))


@pytest.mark.parametrize("text", ["日本語のメモ", "Привет, мир", "👍🏽"])
def test_text_with_no_latin_letter_is_read_too(text):
    for saved in text.encode(), text.encode("utf-16"), codecs.BOM_UTF16_BE + text.encode("utf-16-be"):
        assert (media.media_type(saved), media.as_text(saved)) == ("text/plain", text)


def test_a_log_that_was_cut_within_a_character_is_still_utf_8():
    assert media.as_text("Größe für Bären".encode() + "€".encode()[:2]) == "Größe für Bären\ufffd"


def test_noise_is_never_an_error_and_never_text():
    chance = random.Random(3)
    for _ in range(300):
        noise = chance.randbytes(chance.randint(200, 2000))
        assert media.media_type(noise) == "application/octet-stream"
        assert media.as_text(noise).encode()


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("../../etc/passwd", "passwd"),
        ("C:\\Users\\ann\\photo.png", "photo.png"),
        ("two\r\nlines\0.png", "two__lines_.png"),
        ("photo\u202egnp.exe", "photo_gnp.exe"),
        ("cafe\u0301.png", "café.png"),
        ("..", "image.png"),
        ("", "image.png"),
        ("é" * 300 + ".png", "é" * 98 + ".png"),
    ],
)
def test_a_name_is_one_short_line_without_folders(given, expected):
    assert media.plain_name(given, "image/png") == expected
