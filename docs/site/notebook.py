"""Run a guide as a Jupyter notebook, and keep it with its outputs.

python docs/site/notebook.py docs/random-vibration.md build/site/random-vibration.ipynb
"""

import sys
import tempfile

import jupytext
import nbclient
import nbformat

notebook = jupytext.read(sys.argv[1])
with tempfile.TemporaryDirectory() as folder:
    nbclient.execute(notebook, cwd=folder, kernel_name="python3", timeout=600)
nbformat.write(notebook, sys.argv[2])
shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
if not any("<table>" in data.get("text/html", "") for data in shown):
    sys.exit(f"no result in {sys.argv[2]} shows as a table")
