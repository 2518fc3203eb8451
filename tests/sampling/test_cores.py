"""A container's quota limits the threads."""

import math

import pytest

from bqr_jax.sampling import cores

OLD = "sys/fs/cgroup/cpu,cpuacct/cpu.cfs"


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"sys/fs/cgroup/cpu.max": "200000 100000"}, 2),
        ("0::/", {"sys/fs/cgroup/cpu.max": "max 100000"}, math.inf),
        ("0::/a/b", {"sys/fs/cgroup/a/cpu.max": "50 100", "sys/fs/cgroup/a/b/cpu.max": "4 1"}, 0.5),
        ("3:cpu,cpuacct:/docker/1", {f"{OLD}_quota_us": "300", f"{OLD}_period_us": "100"}, 3),
        ("3:cpu,cpuacct:/", {f"{OLD}_quota_us": "-1", f"{OLD}_period_us": "100"}, math.inf),
        (None, {}, math.inf),
    ],
)
def test_the_quota_is_the_least_of_the_groups_above(membership, files, expected, tmp_path):
    for name, text in (files | ({"proc/self/cgroup": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cores.quota(tmp_path) == expected


@pytest.mark.parametrize(("quota", "expected"), [(2, 2), (0.5, 1), (math.inf, 64)])
def test_a_quota_limits_the_cores_of_a_large_host(quota, expected, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(cores, "quota", lambda: quota)
    assert cores.cores() == expected
