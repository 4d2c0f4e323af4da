"""The limits of control groups, in the layouts that schedulers and containers give them."""

import pytest

from frimgpu.common import memory

NEW = "memory.max", "anon 100\nfile 5000\nshmem 20\n", "max"
OLD = "memory.limit_in_bytes", "total_rss 100\ntotal_cache 5000\ntotal_shmem 20\n", 2**63 - 4096


@pytest.mark.parametrize(
    ("own", "kind", "limited", "free"),
    [
        ("0::/slurm/job/step", NEW, "slurm/job", ["slurm", "slurm/job/step"]),
        ("0::/", NEW, "", []),
        ("0::/../outside", NEW, "", []),
        ("5:cpu:/x\n4:memory:/job/step\n0::/", OLD, "memory/job", ["memory", "memory/job/step"]),
        ("4:cpuset,memory:/docker/abc", OLD, "memory", []),
    ],
)
def test_the_tightest_group_above_the_process_counts(
    tmp_path, monkeypatch, own, kind, limited, free
):
    name, usage, none = kind
    for group, limit in {limited: 1000, **dict.fromkeys(free, none)}.items():
        folder = tmp_path / "groups" / group
        folder.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{limit}\n"), (folder / "memory.stat").write_text(usage)
    (tmp_path / "own").write_text(own + "\n")
    monkeypatch.setattr(memory, "CONTROL_GROUPS", tmp_path / "groups")
    monkeypatch.setattr(memory, "OWN_GROUPS", tmp_path / "own")
    assert memory.available_bytes() == 880
