"""Run the notebooks and store their output, which the site shows.

Usage: python notebooks/run.py [NAME ...]
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).resolve().parent


def without_progress(notebook: nbformat.NotebookNode) -> nbformat.NotebookNode:
    """Drop the clocks and progress bars. Keep any warning, but not the kernel's file it names."""
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        for output in (output for output in cell.outputs if output.get("name") == "stderr"):
            output.text = "".join(re.findall(r"\w*Warning: .*\n", output.text))
        cell.outputs = [output for output in cell.outputs if output.get("text") != ""]
    return notebook


if __name__ == "__main__":
    for path in [HERE / f"{name}.ipynb" for name in sys.argv[1:]] or sorted(HERE.glob("*.ipynb")):
        with tempfile.TemporaryDirectory() as folder:
            place = {"metadata": {"path": shutil.copytree(HERE, Path(folder, "notebooks"))}}
            client = NotebookClient(nbformat.read(path, 4), record_timing=False, resources=place)
            nbformat.write(without_progress(client.execute()), path)
