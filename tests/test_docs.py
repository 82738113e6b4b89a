"""The Python blocks of the README and the docs run, with their assertions."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCKS = {
    f"{page.name} {k}": code
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    for k, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("name", BLOCKS)
def test_block_runs(name):
    assert "assert " in BLOCKS[name]
    exec(BLOCKS[name], {"__name__": __name__})
