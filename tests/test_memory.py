"""The memory that a process may take."""

import pytest

from fmvi._utils import memory


@pytest.mark.parametrize(("line", "controller"), [("0::/job/step/task", ""), ("5:cpu,memory:/job/step/task", "memory")])
def test_the_limit_of_an_enclosing_cgroup_counts_less_what_it_cannot_free(line, controller, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(f"9:pids:/other\n{line}\n")
    (limit, use, spare), job = memory.CGROUP_FILES[controller], tmp_path / controller / "job"
    (job / "step/task").mkdir(parents=True)
    (job / "step/task" / limit).write_text("max\n")
    for name, text in {limit: "9000\n", use: "5000\n", "memory.stat": f"anon 7\n{spare} 2000\n"}.items():
        (job / name).write_text(text)
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    assert memory.available_bytes() == 6000
