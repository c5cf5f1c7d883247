"""The memory limits of a process."""

import subprocess
import sys

import numpy as np
import pytest

from fem.memory import cgroup_limits


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [("0::/job/step", "", "memory.max"), ("4:cpu,memory:/job/step", "memory", "memory.limit_in_bytes")],
)
def test_the_limit_of_a_job_holds_for_its_steps(line, folder, name, tmp_path):
    groups = tmp_path / "sys/fs/cgroup" / folder
    for group, limit in {"job": "3000", "job/step": "max", "other": "5"}.items():
        (groups / group).mkdir(parents=True)
        (groups / group / name).write_text(f"{limit}\n")
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"2:pids:/other\n{line}\n")
    assert cgroup_limits(tmp_path) == [3000]


def test_a_system_without_cgroups_has_no_limits(tmp_path):
    assert cgroup_limits(tmp_path) == []


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
def test_a_file_past_the_ulimit_is_refused_with_its_name_and_its_need(tmp_path):
    np.lib.format.open_memmap(tmp_path / "u.npy", "w+", "f4", (1_000_000, 1000))  # sparse, so it takes no disk
    script = """
import resource
from fem.formats import npz
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, resource.getrlimit(resource.RLIMIT_AS)[1]))
with npz.opened("u.npy"):
    pass
"""
    said = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True).stderr
    assert "u.npy" in said and "take 4 GB, and this process may use 3 GB" in said
