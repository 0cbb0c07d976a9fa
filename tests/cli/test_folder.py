"""What --out may replace."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from carpm import CarpmError, CarpmWarning
from carpm.cli import commands
from carpm.cli.folder import MANIFEST, Folder
from carpm.cli.main import main


def write(path, inputs=(), **files):
    with Folder(path, inputs).replacing() as scratch:
        for name, text in files.items():
            (scratch / name).write_text(text)


def contents(path):
    return {file.name: file.read_text() for file in path.iterdir() if file.name != MANIFEST}


def test_only_its_own_unchanged_files_are_replaced_or_removed(tmp_path):
    write(tmp_path, edited="1", source="1", stale="1", renewed="1")
    (tmp_path / "edited").write_text("2")
    (tmp_path / "mine").write_text("2")
    before, inputs = contents(tmp_path), [tmp_path / "source"]
    for name, reason in (("edited", "changed since"), ("mine", "not written by"), ("source", "an input")):
        with pytest.raises(CarpmError, match=rf"{name} \({reason}"):
            write(tmp_path, inputs, renewed="3", **{name: "3"})
        assert contents(tmp_path) == before
    with pytest.warns(CarpmWarning, match="left as they are: edited, source"):
        write(tmp_path, inputs, renewed="3")
    assert contents(tmp_path) == {"edited": "2", "mine": "2", "source": "1", "renewed": "3"}


def test_a_released_folder_is_taken_over_unless_it_was_edited(tmp_path):
    out = Path(shutil.copytree(Path(__file__).parents[1] / "released" / "2e31618" / "out", tmp_path / "out"))
    for file in out.iterdir():
        os.utime(file, (1e9, 1e9))
    (out / "areas.csv").touch()
    with pytest.raises(CarpmError, match=r"areas\.csv \(changed"):
        write(out, **{"areas.csv": "new"})
    (out / "areas.csv").unlink()
    old = (out / "summary.csv").read_text()
    with pytest.warns(CarpmWarning, match="are now in earlier-results"):
        write(out, **{"summary.csv": "new"})
    assert [path.read_text() for path in sorted(out.rglob("summary.csv"))] == [old, "new"]
    assert not (out / "posterior.nc").exists()


@pytest.mark.parametrize("failing", range(7))
def test_a_locked_file_changes_nothing(tmp_path, monkeypatch, failing):
    write(tmp_path, a="1", b="1")
    replace, calls = os.replace, iter(range(99))

    def locked(source, target):
        if next(calls) == failing:
            raise PermissionError(13, "Access is denied", str(target))
        replace(source, target)

    monkeypatch.setattr(os, "replace", locked)
    with pytest.raises(CarpmError, match="Access is denied"):
        write(tmp_path, a="2", b="2", c="2")
    assert contents(tmp_path) == {"a": "1", "b": "1"}
    write(tmp_path, a="2")
    assert contents(tmp_path) == {"a": "2"}


def test_a_killed_runs_copy_is_removed_and_permissions_are_ordinary(tmp_path):
    (tmp_path / ".carpm-0a1b2c3d" / "new").mkdir(parents=True)
    (tmp_path / ".carpm-original" / "mine").mkdir(parents=True)
    with Folder(tmp_path, []).replacing() as scratch:
        (scratch / "ordinary").mkdir()
        assert scratch.stat().st_mode == scratch.parent.stat().st_mode == (scratch / "ordinary").stat().st_mode
        (scratch / "ordinary").rmdir()
    assert {path.name for path in tmp_path.iterdir()} == {MANIFEST, ".carpm-original"}


def test_a_users_file_stops_the_run_before_the_fit(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(commands, "sample", lambda *args, **kwargs: pytest.fail("It fitted."))
    for name in ("posterior_sar.nc", "report.html", "map_of_mine.png"):
        (tmp_path / name).write_text("mine")
    assert main(["compare", "columbus", "CRIME ~ INC", "--out", str(tmp_path)]) == 1
    assert "posterior_sar.nc (not written by carpm), report.html (not written by carpm)." in capsys.readouterr().err


@pytest.mark.slow
def test_a_failed_write_is_one_line(tmp_path):
    script = """
import resource, sys
from carpm.cli import main, outputs
write = outputs.write_results
outputs.write_results = lambda *given: (resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000)), write(*given))
sys.exit(main.main(["fit", "columbus", "CRIME ~ INC", "--model", "independent", "--out", sys.argv[1]]))
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert (done.returncode, os.listdir(tmp_path)) == (1, [])
    assert "File too large" in done.stderr.splitlines()[-1] and "Traceback" not in done.stderr


@pytest.mark.slow
def test_the_command_needs_no_home(tmp_path):
    (tmp_path / "home").touch()  # a file where a folder is wanted stops root too
    words = [sys.executable, "-m", "carpm", "fit", "columbus", "CRIME ~ INC", "--model", "independent"]
    kept = {key: value for key, value in os.environ.items() if key != "PYTENSOR_FLAGS"}
    assert "beta[INC]" in subprocess.check_output(words, env=kept | {"HOME": str(tmp_path / "home")}, text=True)
