"""Run the notebooks beside this file. With ``--store``, save them with their new outputs."""

import argparse
import os
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--store", action="store_true")
    arguments = parser.parse_args()
    if arguments.store:  # the real forecasts belong to others, and so stay out of the outputs
        os.environ.pop("XTAILCAL_REFERENCE_DATA", None)
    for path in arguments.notebooks:
        notebook = nbformat.read(path, as_version=4)
        resources = {"metadata": {"path": FOLDER}}
        NotebookClient(notebook, timeout=900, record_timing=False, resources=resources).execute()
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        if noise := [output.text for output in outputs if output.get("name") == "stderr"]:
            raise SystemExit(f"{path.name} printed warnings:\n{''.join(noise)}")
        if arguments.store:
            nbformat.write(notebook, path)
        print(f"{path.name}: ran")
