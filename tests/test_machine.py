"""The cores that a container or a service may use."""

import pytest

from danser_tf import machine


def version_1(group, quota):
    return {f"{group}/cpu.cfs_quota_us": f"{quota}\n", f"{group}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    "own, files, cores",
    [
        ("", version_1("cpu", 250_000), 3),
        ("", version_1("cpu", 5_000), 1),
        ("", version_1("cpu", -1), 16),
        ("", version_1("cpu", 6_400_000), 16),
        ("", version_1("cpu", "nonsense"), 16),
        ("4:cpu,cpuacct:/docker/abc\n", version_1("cpu,cpuacct", 200_000), 2),
        ("4:cpu,cpuacct:/a/b\n", version_1("cpu/a/b", -1) | version_1("cpu/a", 400_000), 4),
        ("4:cpu:/a\n3:cpuset:/b\n", version_1("cpu/a", 500_000) | version_1("cpu/b", 100_000), 5),
        ("0::/a/b\n", {"a/b/cpu.max": "600000 100000\n", "a/cpu.max": "max 100000\n"}, 6),
    ],
)
def test_the_lowest_quota_of_the_process_holds(monkeypatch, tmp_path, own, files, cores):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "CGROUP", tmp_path)
    monkeypatch.setattr(machine, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    assert machine.cores() == cores
