import math

import pytest

import sgjax
from sgjax._runtime.memory import cgroup_limit

V1, V2 = "memory.limit_in_bytes", "memory.max"


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {V2: "1000\n"}, 1000),
        ("0::/", {V2: "max\n"}, math.inf),
        ("0::/a/b", {f"a/{V2}": "700", f"a/b/{V2}": "max", f"c/{V2}": "1"}, 700),
        ("4:memory:/a\n0::/", {f"memory/{V1}": "900", f"memory/a/{V1}": "500"}, 500),
        ("3:cpu:/b\n2:cpuset,memory:/docker/1f", {f"memory/{V1}": "300"}, 300),
        (None, {}, math.inf),
    ],
)
def test_the_least_limit_above_the_process_counts(
    tmp_path, membership, files, expected
):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    if membership is not None:
        (tmp_path / "cgroup").write_text(membership)
    assert cgroup_limit(tmp_path / "cgroup", tmp_path) == expected


def test_too_many_times_are_refused_before_anything_is_allocated():
    rod = sgjax.Evolution(sgjax.CDR(sgjax.Box(0, 1), source=1), 1.0)
    with pytest.raises(ValueError, match=r"In `time`.*memory.*lower `count`"):
        sgjax.simulate(rod, 8, time=sgjax.Elements(2, count=10**11))
    smooth = sgjax.ControlProblem(rod, 1, 1e-3, rho_rate=1e-3)
    with pytest.raises(ValueError, match=r"`rho_rate` at 262,800 times.*memory"):
        sgjax.solve(smooth, 4, time=sgjax.Elements(2, count=87600))
