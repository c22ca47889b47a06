"""Replacing a file whole."""

import os
import stat

import pytest

from iuq_gp.atomic import replacing
from iuq_gp.errors import InputError
from iuq_gp.running.checkpoint import Checkpoint
from iuq_gp.running.inspection.identity import Identity


def test_a_link_stays_and_its_file_is_replaced(tmp_path):
    file, link = tmp_path / "file", tmp_path / "link"
    file.write_bytes(b"old")
    link.symlink_to(file)
    with replacing(link) as draft:
        draft.write(b"new")
    assert link.is_symlink()
    assert file.read_bytes() == b"new"


def test_a_failure_leaves_the_old_file_and_no_draft(tmp_path):
    (file := tmp_path / "file").write_bytes(b"old")
    with pytest.raises(ZeroDivisionError), replacing(file) as draft:
        draft.write(bytes(1 // 0))
    assert list(tmp_path.iterdir()) == [file]
    assert file.read_bytes() == b"old"


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_files_mode_stays_and_its_draft_is_no_more_open(tmp_path, mode):
    (file := tmp_path / "file").touch()
    file.chmod(mode)
    with replacing(file) as draft:
        assert not stat.S_IMODE(os.fstat(draft.fileno()).st_mode) & ~mode
    assert stat.S_IMODE(file.stat().st_mode) == mode


@pytest.mark.skipif(os.name != "posix", reason="FIFOs are POSIX's")
def test_a_fifo_is_refused_and_stays(tmp_path):
    os.mkfifo(fifo := tmp_path / "fifo")
    with pytest.raises(InputError, match="not an ordinary file"), replacing(fifo):
        pass
    with pytest.raises(InputError, match="not an ordinary file"):
        Checkpoint(fifo, "run", Identity(), 1, any_seed=False)
    assert fifo.is_fifo()


def test_a_file_with_the_longest_name_is_written(tmp_path):
    with replacing(file := tmp_path / ("x" * 255)) as draft:
        draft.write(b"new")
    assert file.read_bytes() == b"new"
