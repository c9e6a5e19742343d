"""Execute notebooks: python notebooks/run.py [FILE.ipynb ...]

They are saved with their outputs, unless JFDDFD_QUICK is set, which only checks them on small budgets.
"""

import os
import pathlib
import re
import sys
import time

import nbclient
import nbformat

for path in map(pathlib.Path, sys.argv[1:] or sorted(pathlib.Path(__file__).parent.glob("*.ipynb"))):
    notebook, started = nbformat.read(path, as_version=4), time.perf_counter()
    nbclient.execute(notebook, record_timing=False, timeout=900)
    if "JFDDFD_QUICK" not in os.environ:
        # A warning names the kernel's temporary file, which means nothing to a reader.
        text = re.sub(r'[^"\s]*ipykernel_\d+/\d+\.py', "cell", nbformat.writes(notebook))
        path.write_text(text + "\n", encoding="utf-8")
    print(f"{path.name}: {time.perf_counter() - started:.0f} s", flush=True)
