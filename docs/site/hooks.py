"""What MkDocs adds to the Markdown: a front page, the API, linked sources and MathML."""

import ast
import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
_OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)\)")  # a link to a file beside docs/
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# What public functions return, though users need not name it.
_RESULTS = [
    "_sampling.outputs.Run",
    "_sampling.traces.Exceedance",
    "_sampling.traces.Interval",
    "_studies.multilevel_plan.Level",
]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = re.sub(r"\]\((?!http|docs/|#)", "](../", (ROOT / "README.md").read_text("utf-8"))
    pages = {"index.md": readme.replace("](docs/", "]("), "reference.md": _reference()}
    texts = [readme, *(file.content_string for file in files.documentation_pages())]
    for name in {name for text in texts for name in _OUTSIDE.findall(text)}:
        language = "python" if name.endswith(".py") else "text"
        code = (ROOT / name).read_text("utf-8")
        hidden = "---\nsearch:\n  exclude: true\n---\n"
        pages[f"source/{name}.md"] = f"{hidden}# {name}\n\n````{language}\n{code}````\n"
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return _OUTSIDE.sub(r"](source/\1.md)", markdown)


def on_page_content(content: str, **_: object) -> str:
    """Typeset at build time, so that the site needs no network."""

    def mathml(match: re.Match[str]) -> str:
        if match[1] == "span":
            return convert(html.unescape(match[2]))
        return f"<p>{convert(html.unescape(match[2]), display='block')}</p>"

    return _FORMULA.sub(mathml, content)


def _reference() -> str:
    names = [f"sewave.{name}" for name in _public("sewave")]
    names += [f"sewave.plot.{name}" for name in _public("sewave/plot")]
    names += ["sewave.demo.command_line"]
    short = "\n    options:\n      show_root_full_path: false"
    names += [f"sewave.{name}{short}" for name in _RESULTS]
    return "\n\n".join(["# API", "Generated from the docstrings.", *(f"::: {n}" for n in names)])


def _public(package: str) -> list[str]:
    """Read `__all__` without importing FEniCSx."""
    for node in ast.parse((ROOT / package / "__init__.py").read_text("utf-8")).body:
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
            return ast.literal_eval(node.value)
    raise ValueError(f"{package} has no __all__")
