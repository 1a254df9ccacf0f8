import pytest

from captures.text import read_text

TEXT = "# 25 °C, 3 µs\nrate = 1\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_with_or_without_a_mark(tmp_path, encoding, mark, newline):
    (tmp_path / "a").write_bytes((mark + TEXT.replace("\n", newline)).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


def test_a_legacy_code_page(tmp_path):
    (tmp_path / "a").write_bytes(TEXT.encode("cp1252") + b"\x1a")
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    ("content", "cause"),
    [(TEXT.encode("utf-16")[:-1], "cut short"), (b"rate = 1\n\0\0", "zero bytes"), (b"1" * 101, "limit")],
)
def test_what_is_not_text_is_refused(tmp_path, content, cause):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        read_text(tmp_path / "a", max_bytes=100)


def test_a_folder_or_a_missing_file_is_named(tmp_path):
    with pytest.raises(IsADirectoryError, match="is a folder"):
        read_text(tmp_path)
    with pytest.raises(FileNotFoundError, match="gone does not exist"):
        read_text(tmp_path / "gone")
