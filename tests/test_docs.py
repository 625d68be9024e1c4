import pathlib
import re
import subprocess
import sys

import jax
import pytest

import sgjax

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page != PAGES[0]), id=page.name)
        for page in filter(python_blocks, PAGES)
    ],
)
def test_the_code_of_a_page_runs(page):
    namespace = {"__name__": __name__}
    with jax.numpy_rank_promotion("allow"):
        for block in python_blocks(page):
            exec(compile(block, page.name, "exec"), namespace)
    assert "sgjax" in namespace


def test_the_readmes_links_lead_somewhere():
    targets = re.findall(r"\]\(([^)#]+)", PAGES[0].read_text("utf-8"))
    assert targets and all((ROOT / target).exists() for target in targets)


def test_the_reference_lists_every_public_name():
    listed = set(
        re.findall(r"^::: sgjax\.(\S+)", (ROOT / "docs/api.md").read_text(), re.M)
    )
    public = set(sgjax.__all__) - {"examples", "plot"}
    for module in ["examples", "plot"]:
        public |= {f"{module}.{name}" for name in getattr(sgjax, module).__all__}
    assert listed == public


def test_the_demo_prints_error_iterations_and_time():
    command = [sys.executable, "-m", "sgjax", "--degree", "20"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert float(re.search(r"error +(\S+)", output)[1]) < 1e-8
    assert 0 < int(re.search(r"iterations +(\d+)", output)[1]) <= 15
    assert float(re.search(r"time +(\S+)", output)[1]) > 0
