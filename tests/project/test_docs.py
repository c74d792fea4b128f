"""The Python blocks of each page run, in order, as one script."""

import re
import shutil
import subprocess
import sys

import pytest
from conftest import ENVIRONMENT, TESTS

DOCS = TESTS.parent / "docs"
# These have tests of their own, which also check what they print.
ELSEWHERE = {"tutorial.md"}
SCRIPTS = {
    page.name: "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))
    for page in sorted(DOCS.glob("*.md"))
}


@pytest.mark.slow
@pytest.mark.parametrize("page", [n for n, code in SCRIPTS.items() if code and n not in ELSEWHERE])
def test_page_runs_with_no_warning(page, tmp_path):
    (tmp_path / "docs").mkdir()
    shutil.copy(DOCS / "dam.msh", tmp_path / "docs")
    (tmp_path / "page.py").write_text(SCRIPTS[page], "utf-8")
    done = subprocess.run(
        [sys.executable, "page.py"],
        cwd=tmp_path,
        env=ENVIRONMENT | {"MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
