import codecs

import pytest

from dmactl_fileio.text import decode, read_text

LATIN = "# 5 µm, 20°\nstrips = 4\n"
CHINESE = "# " + "天线阵列" * 40 + "\nstrips = 4\n"


@pytest.mark.parametrize("text", [LATIN, CHINESE], ids=["latin", "chinese"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_both_readers_agree_on_every_form_of_unicode(tmp_path, text, encoding):
    (tmp_path / "a").write_text(text, encoding, newline="\r\n")
    assert read_text(tmp_path / "a", KeyError) == text
    assert decode(text.encode(encoding))[0] == text


@pytest.mark.parametrize(
    "content",
    [
        b"a\r\nb\r\n\xb5m",
        codecs.BOM_UTF8 + b"a\rb\r\xb5m",
        "a\nĊ\nc".encode("utf-16") + b"\0",  # Ċ holds the byte of a line feed
    ],
)
def test_what_is_not_unicode_is_refused_by_line_or_marked_as_guessed(tmp_path, content):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(KeyError, match="line 3: not UTF-8"):
        read_text(tmp_path / "a", KeyError)
    assert decode(content)[1] == "cp1252"
