"""Draw the manual's pictures, by running the examples that save them.

Usage: python docs/pictures/draw.py
"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib

HERE = Path(__file__).resolve().parent

if __name__ == "__main__":
    matplotlib.use("agg")
    matplotlib.rcParams["savefig.dpi"] = 90
    for page in sorted(HERE.parent.glob("*.md")):
        text, namespace = page.read_text("utf-8"), {}
        if names := re.findall(r"\]\(pictures/(.*?)\)", text):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
                    exec(code, namespace)
                for name in names:
                    shutil.copyfile(name, HERE / name)
