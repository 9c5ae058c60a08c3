"""Runs the Python blocks of the README and the manual, and the tutorials. Any warning or chatter fails.

The blocks of one page share a namespace. A block fenced as ``py`` needs a cluster or the user's own
files, and is only compiled.
"""

import contextlib
import io
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

import matplotlib
import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]


def run_page(page: Path) -> None:
    namespace = {"__name__": "example"}
    for fence, code in re.findall(r"^```(python|py)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL):
        compiled = compile(code, str(page), "exec")
        if fence == "python":
            with (
                warnings.catch_warnings(action="error", category=UserWarning),
                contextlib.redirect_stdout(io.StringIO()),
            ):
                exec(compiled, namespace)


def run_notebook(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    if any(cell.get("outputs") for cell in notebook.cells):
        raise SystemExit(f"{path.name} must be committed without outputs.")
    NotebookClient(notebook, timeout=600, kernel_name="python3").execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            # Progress bars redraw their line; anything else on stderr is noise.
            if output.get("name") == "stderr" and re.sub(r"\r[^\r\n]*", "", output.text).strip():
                raise SystemExit(f"{path.name} printed:\n{output.text}")


def main() -> None:
    matplotlib.use("agg")
    everything = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("tutorials/*.ipynb"))]
    for path in [Path(name).resolve() for name in sys.argv[1:]] or everything:
        began = time.monotonic()
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            (run_notebook if path.suffix == ".ipynb" else run_page)(path)
        print(f"ok {path.relative_to(ROOT)} ({time.monotonic() - began:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
