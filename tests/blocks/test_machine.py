import threading
import time

import numpy as np
import pytest
from io_helpers import assert_identical, audit, audited, fitted, tables

import droprobust as dr
from droprobust._blocks import machine
from droprobust._blocks.threads import Shared, in_threads, side_by_side


@pytest.fixture(autouse=True)
def cgroups(tmp_path, monkeypatch):
    """Stand a large machine with no limits in for this one. Return a function that sets some."""
    monkeypatch.setattr(machine, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(machine, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(12), raising=False)
    for name in [name for name in machine.os.environ if name.startswith(("SLURM_", "DROPROBUST_NUM"))]:
        monkeypatch.delenv(name)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    yield write
    dr.set_threads(None)


VERSION_2 = {
    "own": "0::/job/step\n",
    "job/cpu.max": "250000 100000\n",
    "job/step/cpu.max": "max 100000\n",
    "job/memory.max": "9000\n",
    "job/memory.current": "4000\n",
    "job/memory.stat": "anon 3000\ninactive_file 1000\n",
    "job/step/memory.max": "max\n",
}
VERSION_1 = {
    "own": "5:memory:/docker/id\n3:cpu,cpuacct:/docker/id\n",
    "cpu,cpuacct/cpu.cfs_quota_us": "300000\n",
    "cpu,cpuacct/cpu.cfs_period_us": "100000\n",
    "memory/memory.limit_in_bytes": "9000\n",
    "memory/memory.usage_in_bytes": "4000\n",
    "memory/memory.stat": "total_inactive_file 1000\n",
}


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_a_containers_limits(files, cgroups):
    assert machine.n_threads() == 12
    cgroups(files)
    assert (machine.n_threads(), machine.free_memory()) == (3, 6000)


def test_a_slurm_jobs_limits(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "1")
    assert (machine.n_threads(), machine.free_memory()) == (4, 0)


def test_the_user_chooses_the_threads(monkeypatch):
    monkeypatch.setenv("DROPROBUST_NUM_THREADS", "5")
    assert machine.n_threads() == 5
    dr.set_threads(1)
    assert len(set(in_threads(lambda _: threading.get_ident(), np.arange(50)))) == 1
    with pytest.raises(ValueError, match="at least 1"):
        dr.set_threads(0)
    dr.set_threads(None)
    monkeypatch.setenv("DROPROBUST_NUM_THREADS", "many")
    with pytest.raises(ValueError, match="DROPROBUST_NUM_THREADS must be a whole number"):
        machine.n_threads()


@pytest.mark.slow
def test_results_do_not_depend_on_the_threads():
    dr.set_threads(1)
    expected = tables(audited())
    dr.set_threads(7)
    assert_identical(tables(audit(fitted())), expected)


def test_jobs_side_by_side_take_turns_share_what_they_make_and_keep_their_order():
    shared, made, running, most = Shared(), [], [], []

    def make():
        made.append(1)
        return sum(in_threads(abs, range(-5, 0)))

    def job(number):
        for _ in range(20):
            running.append(number)
            time.sleep(0)
            most.append(len(running))
            running.pop()
            total = shared.get("total", "same", make) + sum(in_threads(abs, [number]))
        return total

    assert list(side_by_side(job, list(range(6)), 3)) == list(range(15, 21))
    assert (len(made), max(most)) == (1, 1)


def test_an_error_in_one_job_ends_the_others():
    def job(number):
        while number:
            list(in_threads(abs, [number]))
        raise np.linalg.LinAlgError

    with pytest.raises(np.linalg.LinAlgError):
        list(side_by_side(job, [0, 1, 2, 3], 3))
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("droprobust")]
