import os
import subprocess
import sys

import pytest

from jaxtoss import io
from jaxtoss.io.staging import together


def test_a_failure_keeps_the_old_file(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), io.atomic(tmp_path / "a.txt") as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path):
    with pytest.raises(FileExistsError), io.atomic(tmp_path / "a.txt", overwrite=False) as draft:
        draft.write_text("ours")
        (tmp_path / "a.txt").write_text("theirs")
    assert (tmp_path / "a.txt").read_text() == "theirs"


def test_a_folder_keeps_its_other_files(tmp_path):
    for name in ("first", "second"):
        with io.atomic_folder(tmp_path / "new/deep") as draft:
            (draft / name).touch()
    assert sorted(os.listdir(tmp_path / "new/deep")) == ["first", "second"]
    assert os.listdir(tmp_path) == ["new"]


def test_outputs_appear_together_or_not_at_all(tmp_path):
    def refuse(target):
        raise ValueError(target.name)

    (tmp_path / "b.json").write_text("theirs")
    with pytest.raises(ValueError, match=r"b\.json"), together(refuse):
        with io.atomic_folder(tmp_path / "new") as draft:
            io.write_json(draft / "a.json", {})
        io.write_json(tmp_path / "b.json", {})
    assert [file.read_text() for file in tmp_path.iterdir()] == ["theirs"]


def test_what_a_kill_leaves_is_hidden_and_then_cleared(tmp_path):
    program = """import os, sys, jaxtoss.io
with jaxtoss.io.atomic(sys.argv[1]) as draft:
    draft.write_text("half")
    os.kill(os.getpid(), 9)"""
    subprocess.run([sys.executable, "-c", program, tmp_path / "a.txt"])
    assert [name[0] for name in os.listdir(tmp_path)] == ["."]
    with io.atomic(tmp_path / "a.txt") as draft:
        draft.write_text("whole")
    assert os.listdir(tmp_path) == ["a.txt"]


def test_many_outputs_in_one_folder_list_it_seldom(tmp_path, monkeypatch):
    listed, listdir, scandir = [], os.listdir, os.scandir

    def counting(function):
        return lambda path: listed.append(len(listdir(path))) or function(path)

    monkeypatch.setattr(os, "listdir", counting(listdir))
    monkeypatch.setattr(os, "scandir", counting(scandir))
    for number in range(300):
        io.write_json(tmp_path / f"{number}.json", {})
    assert 300 < sum(listed) < 20 * 300
