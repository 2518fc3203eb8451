"""Compiled code outlives the process that compiled it, and nothing about that can stop a fit."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from bqr_jax.sampling import compilation, store
from bqr_jax.sampling.compilation import Program
from bqr_jax.sampling.store import SWITCH, Store
from tests.paths import ROOT

posix = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="Windows has no such modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(SWITCH, str(tmp_path / "kept"))
    return tmp_path / "kept"


@pytest.fixture
def later_run():
    """Call a function as a new process would, and say whether it had to be traced."""

    def run(factor, values):
        traces = []

        def scaled(factor, values):
            traces.append(1)
            return values * (factor(1) if callable(factor) else factor)

        found = Program(scaled, static=1)(factor, values)
        np.testing.assert_array_equal(found, values * (factor(1) if callable(factor) else factor))
        return bool(traces)

    return run


def test_code_is_found_again_only_for_the_same_program(folder, later_run, monkeypatch):
    assert [later_run(2, np.ones(3)), later_run(2, np.arange(3.0))] == [True, False]
    assert later_run(3, np.ones(3))
    assert later_run(2, np.ones(4))
    with jax.enable_x64(True):
        assert later_run(2, np.ones(3))
    with jax.default_matmul_precision("highest"):
        assert later_run(2, np.ones(3))
    for name, other in (
        ("_BUILD", ["edited"]),
        ("_BUILD", None),
        ("_processor", str),
        ("_cores", int),
    ):
        with monkeypatch.context() as changed:
            changed.setattr(compilation, name, other)
            assert later_run(2, np.ones(3))
    assert not later_run(2, np.ones(3))


def test_only_settings_that_cannot_change_a_program_are_left_out_of_its_key():
    cosmetic = ["jax_log_compiles", "jax_logging_level", "jax_compilation_cache_dir"]
    assert all(map(compilation._is_cosmetic, cosmetic))
    assert not any(map(compilation._is_cosmetic, ["jax_use_logistic", "jax_mock_gpu_topology"]))


def test_on_windows_a_chosen_folder_may_lie_anywhere(folder, later_run, monkeypatch):
    monkeypatch.delattr(os, "geteuid", raising=False)
    monkeypatch.setenv("HOME", str(folder.parent / "home"))
    assert [later_run(2, np.ones(3)) for _ in range(2)] == [True, False]


def double(value):
    return 2 * value


@pytest.mark.parametrize("function", [double, lambda value: value])
def test_code_from_outside_the_package_is_not_kept(folder, later_run, function):
    assert later_run(function, np.ones(3))
    assert not list(folder.glob("*"))


def test_the_switch_turns_it_off(tmp_path, later_run, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(SWITCH, "off")
    assert [later_run(2, np.ones(3)) for _ in range(2)] == [True, True]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("damage", ["cut", "emptied", "flipped", "swapped", "unloadable"])
def test_a_damaged_entry_is_replaced(folder, later_run, damage):
    later_run(2, np.ones(3))
    (entry,) = folder.iterdir()
    later_run(3, np.ones(3))
    (other,), whole = set(folder.iterdir()) - {entry}, entry.read_bytes()
    if damage == "unloadable":
        Store(folder).write(entry.stem, b"not a program")
    else:
        flipped = whole[:-99] + bytes([whole[-99] ^ 1]) + whole[-98:]
        bad = {
            "cut": whole[:999],
            "emptied": b"",
            "flipped": flipped,
            "swapped": other.read_bytes(),
        }
        entry.write_bytes(bad[damage])
    # What JAX's own cache leaves when it is interrupted.
    (folder / "jit_f-0123-cache").write_bytes(b"half")
    assert [later_run(2, np.ones(3)) for _ in range(2)] == [True, False]


@posix
@pytest.mark.parametrize("mode", [0o777, 0o770, 0o702])
def test_a_folder_that_others_can_write_to_is_neither_read_nor_written(
    folder, later_run, mode, caplog
):
    later_run(2, np.ones(3))
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(mode)
    assert [later_run(2, np.ones(3)), later_run(3, np.ones(3))] == [True, True]
    assert len(list(folder.iterdir())) == 1
    assert caplog.text.count("keeps no compiled code") == 1


@posix
def test_another_users_folder_or_an_open_file_is_not_used(folder, later_run, monkeypatch):
    later_run(2, np.ones(3))
    (entry,) = folder.iterdir()
    entry.chmod(0o666)
    assert [later_run(2, np.ones(3)) for _ in range(2)] == [True, False]
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert later_run(2, np.ones(3))


def test_the_least_recently_used_entries_go_first_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    kept = Store.chosen()
    (folder / "notes.txt").write_bytes(bytes(9000))
    for age, name in enumerate("abc"):
        kept.write(name, bytes(1000))
        os.utime(folder / f"{name}.bqr-jax", (age, age))
    assert kept.read("a") == bytes(1000)
    kept.write("d", bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "notes"]


SCRIPT = """
import sys, warnings, blackjax, jax, numpy as np, bqr_jax as bqr
warnings.simplefilter("ignore", bqr.FitWarning)
compiled, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **__: compiled.append(event) if "backend_compile" in event else None
)
rows = int(sys.argv[2])
rng = np.random.default_rng(rows)
data = {"x": (x := rng.uniform(0, 4, rows)), "y": x + rng.normal(size=rows)}
formula = "censored(y, left=0.5) ~ x" if sys.argv[1] == "tobit" else "y ~ x"
idata = bqr.fit(formula, data, model=sys.argv[1], chains=2, draws=20, warmup=20, seed=rows)
table = bqr.summary(idata)["mean"].tolist(), bqr.predict(idata, {"x": [2]})["mean"].tolist()
assert all(jax.config.values[name] == value for name, value in before.items())
print(len(compiled), table)
"""


def script(model, rows, **variables):
    env = {name: value for name, value in os.environ.items() if name != SWITCH} | variables
    command = [sys.executable, "-c", SCRIPT, model, str(rows)]
    run = subprocess.run(command, env=env, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    count, table = run.stdout.split(" ", 1)
    return int(count), table


@pytest.mark.slow
def test_a_second_run_compiles_nothing_and_gives_the_same_draws(tmp_path):
    home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    (count, first), second = (script("laplace", 58, **home) for _ in range(2))
    assert count > 0
    assert second == (0, first)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["dependent_mixture", "polya_tree", "joint", "density"])
def test_a_second_run_on_other_rows_compiles_nothing(model):
    """Of these, `joint` calls LAPACK."""
    kept = {SWITCH: os.environ[SWITCH]}
    script(model, 58, **kept)
    assert script(model, 62, **kept)[0] == 0


@pytest.mark.slow
def test_a_user_of_jaxs_own_cache_is_left_to_it(tmp_path):
    own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), SWITCH: str(tmp_path / "ours")}
    script("laplace", 58, **own, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")
    assert [path.name for path in tmp_path.iterdir()] == ["jax"]


def test_a_fit_returns_with_no_usable_cache_folder(tmp_path):
    """Nobody can make a folder inside a file. ArviZ 0.x, too, writes there when it is imported."""
    (file := tmp_path / "file").touch()
    assert script("laplace", 58, HOME=str(file), XDG_CACHE_HOME=str(file / "cache"))[0] > 0
