import errno
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxopt_swarm.backend import cache
from jaxopt_swarm.backend.cache import keeping, trim
from tests.support import python

X = np.arange(3, dtype=np.float32)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXOPT_SWARM_CACHE_MB", raising=False)
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()
    yield tmp_path / "jaxopt-swarm"
    jax.config.update("jax_compilation_cache_dir", before)
    reset_cache()


def times(factor, **options):
    """A new function of the same name each time, so that JAX's caches in memory never serve."""
    with keeping():
        return jax.jit(lambda x: x * factor, compiler_options=options)(X).tolist()


def test_a_kept_program_is_run_in_place_of_compiling(folder):
    times(2)
    (doubling,) = folder.iterdir()
    times(3)
    (tripling,) = set(folder.iterdir()) - {doubling}
    doubling.write_bytes(tripling.read_bytes())
    assert times(2) == [0, 3, 6]


def test_all_that_decides_the_code_finds_the_program(folder, monkeypatch):
    assert [times(2), times(2), times(2.5)] == [[0, 2, 4], [0, 2, 4], [0, 2.5, 5]]
    assert len(list(folder.iterdir())) == 2
    times(2, xla_backend_optimization_level=1)
    monkeypatch.setattr(cache, "_processor", lambda: "another")
    times(2)
    assert len(list(folder.iterdir())) == 4


def test_the_callers_programs_and_other_threads_are_left_alone(folder):
    settings = dict(jax.config.values)
    with keeping(), ThreadPoolExecutor(1) as pool:
        pool.submit(jax.jit(lambda x: x * 2), X).result()
    jax.jit(lambda x: x * 3)(X)
    assert not folder.exists()
    assert jax.config.values == settings


def test_jaxs_own_cache_takes_its_place_for_as_long_as_jax_uses_it(folder, tmp_path):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "jax"))
    times(2)
    jax.config.update("jax_compilation_cache_dir", None)
    assert times(2) == [0, 2, 4]
    assert not folder.exists()


def test_a_program_that_calls_python_is_not_kept(folder):
    for factor in (2, 3):
        with keeping():
            call = jax.jit(lambda x, k=factor: jax.pure_callback(lambda x: k * np.array(x), X, x))
            assert call(X).tolist() == [0, factor, 2 * factor]
    assert not folder.exists()


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:99] + b"?" + data[99:]]
)
def test_a_damaged_file_is_replaced(folder, damage):
    times(2)
    (path,) = folder.iterdir()
    path.write_bytes(damaged := damage(path.read_bytes()))
    assert times(2) == [0, 2, 4]
    assert path.read_bytes() != damaged


def test_a_full_disk_and_a_home_that_cannot_be_written_cost_only_time(folder, monkeypatch):
    def fill(path, data):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    assert times(2) == [0, 2, 4]
    assert not list(folder.iterdir())
    (folder / "a file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder / "a file"))
    assert times(2) == [0, 2, 4]


def test_writers_of_one_program_do_not_disturb_each_other(folder):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(times, [2] * 8)) == [[0, 2, 4]] * 8
    assert len(list(folder.iterdir())) == 1


def test_a_folder_that_others_can_write_to_is_not_used(folder):
    folder.mkdir()
    folder.chmod(0o777)
    assert times(2) == [0, 2, 4]
    assert not list(folder.iterdir())


def test_a_limit_of_zero_turns_it_off(folder, monkeypatch):
    monkeypatch.setenv("JAXOPT_SWARM_CACHE_MB", "0")
    times(2)
    assert not folder.exists()
    monkeypatch.setenv("JAXOPT_SWARM_CACHE_MB", "lots")
    with pytest.raises(ValueError, match="JAXOPT_SWARM_CACHE_MB must be a whole number"):
        times(2)


@pytest.mark.slow
def test_a_script_started_again_keeps_nothing_new_and_gives_the_same_bits(folder):
    script = """
import jaxopt_swarm as js
problem = js.Problem(lambda x: ((x - 0.3) ** 2).sum(), -5, 5, dim=3)
print(js.run("random_search", problem, 0, steps=5, trials=16).best_f.tobytes().hex())
"""
    first = python("-c", script, JAX_COMPILATION_CACHE_DIR="")
    files = {path.name: path.stat().st_ino for path in folder.iterdir()}
    assert any(name.startswith("jit_advance_chunk") for name in files)
    again = python("-c", script, JAX_COMPILATION_CACHE_DIR="")
    assert (again.stdout, again.stderr) == (first.stdout, first.stderr)
    assert {path.name: path.stat().st_ino for path in folder.iterdir()} == files


def test_the_programs_used_longest_ago_go_first(tmp_path):
    for name, written, read in [
        ("a-cache", 1, 9),
        ("b-cache", 2, 2),
        ("c-cache", 3, 3),
        ("notes", 0, 0),
    ]:
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (read, written))
    trim(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "c-cache", "notes"]
