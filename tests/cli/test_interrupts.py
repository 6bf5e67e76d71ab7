"""Ctrl-C, sent to a real process at each awkward moment."""

import os
import signal
import subprocess
import sys

import pytest

from tests.support import ROOT, python

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs SIGINT")

# Each script prints a cue when it is ready for the signal, and would then go on for minutes.
MOMENTS = {
    "swallowed": (
        "class Finalised:\n"
        "    def __del__(self):\n"
        "        print('now', file=sys.stderr, flush=True)\n"
        "        time.sleep(600)\n"
        "Finalised()\n"
        "time.sleep(600)\n"
    ),
    "in native code": (
        "threading.Timer(0.3, print, ['now'], {'file': sys.stderr, 'flush': True}).start()\n"
        "hashlib.pbkdf2_hmac('sha512', b'', b'', 2**31 - 1)\n"
    ),
}


def interrupt(arguments, cue, cwd):
    """Send SIGINT once standard error shows the cue, and return what follows."""
    with subprocess.Popen(
        [sys.executable, *arguments],
        cwd=cwd,
        env={**os.environ, "PYTHONPATH": str(ROOT), "JAX_LOG_COMPILES": "1"},
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert any(cue in line for line in process.stderr)
            process.send_signal(signal.SIGINT)
            said = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130, said
    assert "Traceback" not in said
    assert said.endswith("Interrupted.\n")


@pytest.mark.parametrize("entry", [["-m", "jaxopt_swarm"], ["jaxopt-swarm"]])
def test_while_importing(tmp_path, entry):
    (tmp_path / "jaxopt-swarm").write_text("from jaxopt_swarm.cli import main\nmain()\n")
    interrupt(["-X", "importtime", *entry, "list"], "numpy", tmp_path)


@pytest.mark.parametrize(
    "moment",
    [
        pytest.param("swallowed", marks=pytest.mark.full),
        pytest.param("in native code", marks=pytest.mark.slow),
    ],
)
def test_where_a_keyboard_interrupt_would_not_arrive(tmp_path, moment):
    (tmp_path / "mine.py").write_text("import hashlib, sys, threading, time\n" + MOMENTS[moment])
    interrupt(["-m", "jaxopt_swarm", "run", "pso", "mine.py:f"], "now", tmp_path)


@pytest.mark.parametrize(
    "cue",
    [
        pytest.param("Compiling jit(advance", marks=pytest.mark.full),
        pytest.param("Finished XLA compilation of jit(advance", marks=pytest.mark.slow),
    ],
)
def test_while_compiling_and_in_a_long_run(tmp_path, cue):
    line = "-m jaxopt_swarm run pso rastrigin --dim 3 --steps 20000000 --trials 2 --no-cache"
    interrupt(line.split(), cue, tmp_path)


@pytest.mark.slow
def test_a_program_that_imports_the_library_keeps_its_handler():
    python(
        "-c",
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from jaxopt_swarm.cli import main; main(['list', 'algorithms'])\n"
        "assert signal.getsignal(signal.SIGINT) is signal.default_int_handler",
    )
