import pytest

from tnmlip import memory


@pytest.mark.parametrize(
    ("line", "folder", "name", "unlimited"),
    [
        ("0::/slurm/job/step", "", "memory.max", "max"),
        ("7:memory:/slurm/job/step", "memory", "memory.limit_in_bytes", 2**63),
    ],
)
def test_the_limit_of_a_parent_cgroup_counts(tmp_path, monkeypatch, line, folder, name, unlimited):
    (step := tmp_path / folder / "slurm/job/step").mkdir(parents=True)
    (step / name).write_text(f"{unlimited}\n")
    (step.parent / name).write_text("123456789\n")
    (tmp_path / "own").write_text(line + "\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUP_ROOT", tmp_path)
    assert memory.memory_limit() == 123456789
