"""Runs a tutorial's code as a reader would, and checks what the page says that it prints.

python scripts/run_tutorial.py PAGE.md DIRECTORY_FOR_ITS_PICTURE
"""

import contextlib
import io
import math
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

NUMBER = r"\d+(?:\.\d+)?"
TOLERANCE = 0.1  # back ends round differently, and so stop at other iterations


def agree(printed, shown):
    numbers = (map(float, re.findall(NUMBER, text)) for text in (printed, shown))
    return re.sub(NUMBER, "", printed) == re.sub(NUMBER, "", shown) and all(
        math.isclose(a, b, rel_tol=TOLERANCE, abs_tol=0.011) for a, b in zip(*numbers, strict=True)
    )


def run(page):
    names = {}
    printed = ""
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(block, names)
            printed = output.getvalue()
        elif language == "sh":
            command = shlex.split(block.replace("\\\n", ""))
            subprocess.run([sys.executable, "-m", *command], check=True)
        elif not agree(printed, block):
            print(f"The page shows\n{block}but the code prints\n{printed}", file=sys.stderr)
            yield block


if __name__ == "__main__":
    path, pictures = (Path(argument).resolve() for argument in sys.argv[1:])
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        outdated = list(run(path.read_text("utf-8")))
        shutil.copy(path.with_suffix(".png").name, pictures)
    sys.exit(len(outdated))
