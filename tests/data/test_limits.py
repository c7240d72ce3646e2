"""The memory guard, on copies of the system's files."""

import pytest

from dkde._data.limits import memory_left

GB = 2**30
V2 = {
    "memory.max": 4 * GB,
    "memory.current": 4 * GB,
    "memory.stat": f"anon {GB}\nactive_file {GB}\ninactive_file {2 * GB}",
}
V1 = {"memory.limit_in_bytes": 3 * GB, "memory.usage_in_bytes": 2 * GB, "memory.stat": f"total_inactive_file {GB}"}
FREE = {"memory.max": "max", "memory.current": GB, "memory.stat": "anon 0"}


@pytest.mark.parametrize(
    ("group", "folders", "left"),
    [
        ("0::/", {"": V2}, 3 * GB),  # a container whose page cache is full
        ("0::/a/b", {"a": V2, "a/b": FREE}, 3 * GB),
        ("0::/a/b", {"a": FREE, "a/b": V2}, 3 * GB),
        ("5:cpu:/x\n4:memory:/docker/1", {"memory": V1}, 2 * GB),
        ("4:memory:/jobs/1", {"memory/jobs/1": V1}, 2 * GB),
        ("0::/", {"": FREE}, 9 * GB),
    ],
)
def test_the_real_headroom(group, folders, left, tmp_path):
    files = {"proc/self/cgroup": group, "proc/meminfo": f"MemAvailable: {8 * 2**20} kB\nSwapFree: {2**20} kB"}
    files |= {f"sys/fs/cgroup/{folder}/{name}": text for folder, own in folders.items() for name, text in own.items()}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory_left(tmp_path) == left
