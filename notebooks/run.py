"""Run notebooks from top to bottom: ``python notebooks/run.py [--quick] [--write] [FILE ...]``."""

import argparse
import os
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="default: every notebook")
    parser.add_argument("--quick", action="store_true", help="set DRO_QUICK=1: small instances")
    parser.add_argument("--write", action="store_true", help="save the output in the notebook")
    arguments = parser.parse_args()
    if arguments.quick:
        os.environ["DRO_QUICK"] = "1"
    for path in arguments.files or sorted(FOLDER.glob("*.ipynb")):
        start = time.perf_counter()
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(
            notebook,
            timeout=3600,
            kernel_name="python3",
            record_timing=False,
            resources={"metadata": {"path": str(FOLDER)}},
        ).execute()
        if arguments.write:
            nbformat.write(notebook, path)
        print(f"{path.name}: ran in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
