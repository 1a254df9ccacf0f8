import pytest

from captures.atomic import atomic_write, refuse_overwrite


def test_the_old_file_stands_until_the_new_one_is_whole(tmp_path):
    path = tmp_path / ("n" * 250)
    path.write_text("old")
    with atomic_write(path) as temporary:
        temporary.write_text("new")
        assert path.read_text() == "old"
        assert (temporary.parent, temporary.name[0], temporary.suffix) == (tmp_path, ".", ".tmp")
    assert path.read_text() == "new"
    assert list(tmp_path.iterdir()) == [path]


def test_an_interruption_leaves_only_the_old_file(tmp_path):
    path = tmp_path / "a"
    path.write_text("old")

    def interrupted():
        with atomic_write(path) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"folder .*gone does not"), atomic_write(tmp_path / "gone/a"):
        pass


def test_only_force_replaces_a_file_and_nothing_replaces_a_folder(tmp_path):
    path = tmp_path / "a"
    refuse_overwrite(path, force=False)
    path.touch()
    refuse_overwrite(path, force=True)
    with pytest.raises(FileExistsError, match="--force"):
        refuse_overwrite(path, force=False)
    with pytest.raises(IsADirectoryError, match="folder"):
        refuse_overwrite(tmp_path, force=True)
