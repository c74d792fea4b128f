"""The README, the docs and the layering match the code."""

import ast
import re

import pytest
from conftest import TESTS, launch

import sewave
from sewave._cli.main import load_demo

ROOT = TESTS.parent
LAYERS = [
    "_base",
    "_mesh",
    "_noise",
    "_model",
    "_schemes",
    "_kernels",
    "_linalg",
    "_systems",
    "_stepping",
    "_results",
    "_sampling",
    "_spectra",
    "_studies",
    "_risk",
    "plot",
    "_io",
    "_cli",
]


def test_readme_example_runs(tmp_path):
    script = tmp_path / "example.py"
    script.write_text(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1])
    mean, stderr = map(float, re.fullmatch(r"energy (\S+) \+- (\S+)\n", launch(2, script)).groups())
    assert 0 < stderr < mean / 10


def test_packages_import_only_from_earlier_ones():
    packages = {path.parent.name for path in (ROOT / "sewave").glob("*/__init__.py")}
    assert packages == set(LAYERS)
    for position, layer in enumerate(LAYERS):
        for file in (ROOT / "sewave" / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(file.read_text())):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("sewave."):
                    assert node.module.split(".")[1] in LAYERS[: position + 1], file


def test_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in sewave.__all__ if f"`{name}`" not in page] == []


def test_links_in_the_docs_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]:
        text = re.sub(r"```.*?```|`.*?`|^    .*?$", "", page.read_text(), flags=re.S | re.M)
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
                slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
                assert anchor in slugs, (page.name, anchor)


def test_the_command_runs_the_demos_own_files():
    for name in ("linear", "nonlinear"):
        assert (ROOT / "demos" / f"{name}.py").samefile(load_demo(name).__file__)


def test_no_file_is_a_symbolic_link():
    folders = ["benchmarks", "containers", "demos", "docs", "sewave", "tests"]
    files = [file for folder in folders for file in (ROOT / folder).rglob("*")]
    assert [file for file in files if file.is_symlink()] == []


def names_from_sewave(source):
    """Yield the dotted names that a script imports from sewave or looks up in it."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield ast.unparse(node)


@pytest.mark.parametrize("demo", sorted((ROOT / "demos").glob("*.py")), ids=lambda file: file.name)
def test_the_demos_use_public_names_only(demo):
    names = [name for name in names_from_sewave(demo.read_text()) if name.startswith("sewave.")]
    assert names
    assert [name for name in names if re.search(r"\._(?!_)", name)] == []


def test_no_test_module_imports_another():
    for file in TESTS.rglob("*.py"):
        imported = set(re.findall(r"(?:from|import) (test_\w+)", file.read_text()))
        assert imported <= {file.stem}, file
