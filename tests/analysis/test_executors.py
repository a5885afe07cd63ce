import concurrent.futures
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import deque
from functools import partial
from types import SimpleNamespace

import pytest

from cascadespin import CascadeSpinError
from cascadespin.analysis._execution import executors
from cascadespin.analysis._execution.executors import map_in_order
from cascadespin.errors import ConfigError, InputError

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers must see this module")


def square(number, marker=None, sending=False):
    """Kills its worker on 3: always, or only until the `marker` file is made."""
    if number == 3 and not (marker and marker.exists()):
        if marker:
            marker.touch()
        if not sending:
            os.kill(os.getpid(), signal.SIGKILL)
        threading.Thread(target=_die_while_sending, daemon=True).start()
        return bytes(10**8)
    return number**2


def _die_while_sending():
    frames = sys._current_frames
    while frames()[threading.main_thread().ident].f_code.co_name != "_send":
        time.sleep(0.001)
    time.sleep(0.002)
    os.kill(os.getpid(), signal.SIGKILL)


def refuse(number):
    raise InputError(f"file {number}")


def test_results_come_in_order_and_few_tasks_are_held():
    taken = []
    tasks = (taken.append(n) or n for n in range(30))
    for number, (task, result) in enumerate(map_in_order(str, tasks, workers=2)):
        assert (task, result) == (number, str(number))
        assert len(taken) <= number + 5
    assert len(taken) == 30


@pytest.mark.parametrize("sending", [False, True])
def test_a_killed_worker_costs_time_only(tmp_path, sending):
    function = partial(square, marker=tmp_path / "killed", sending=sending)
    assert list(map_in_order(function, range(12), workers=2)) == [(n, n**2) for n in range(12)]
    assert (tmp_path / "killed").exists()


def test_a_task_that_always_kills_its_worker_is_an_error():
    with pytest.raises(CascadeSpinError, match=r"Workers died .* lack of memory"):
        list(map_in_order(square, range(6), workers=2))
    with pytest.raises(CascadeSpinError, match=r"Workers died .* \(exit code 3\)"):
        list(map_in_order(os._exit, [3], workers=2))


def test_a_script_without_a_main_guard_is_told_so(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        # A spawned worker fails on such a script. This one spares it the slow import.
        "assert __name__ == '__main__'\n"
        "from cascadespin.analysis._execution import executors\n"
        "executors.sys = type('System', (), {'platform': 'darwin'})\n"
        "list(executors.map_in_order(str, [1], workers=2))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert 'under `if __name__ == "__main__":`' in done.stderr


def test_lost_dask_workers_are_not_blamed_on_memory_alone():
    distributed = pytest.importorskip("distributed")
    lost = distributed.KilledWorker("chunk", SimpleNamespace(address="the-node"), 3)
    pool = executors._DaskPool.__new__(executors._DaskPool)
    pool._dask, pool._address = distributed, "the-scheduler"
    (future := concurrent.futures.Future()).set_exception(lost)
    with pytest.raises(CascadeSpinError, match=r"4 workers were lost .* the-node.*batch system"):
        pool.pop(deque([SimpleNamespace(outcome=future)]))


def test_an_error_arrives_as_it_is_and_ends_the_workers():
    before = set(multiprocessing.active_children())
    with pytest.raises(InputError, match=r"^file 0$"):
        list(map_in_order(refuse, range(9), workers=2))
    assert set(multiprocessing.active_children()) <= before


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_an_unreachable_scheduler_is_a_clear_error(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        for scheduler in (address, "nonsense://"):
            with pytest.raises(ConfigError, match=f"{scheduler}: no Dask scheduler answers"):
                list(map_in_order(str, [1], workers=1, scheduler=scheduler))
