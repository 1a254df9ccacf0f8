"""Run the examples of a page in the working directory: ``python pages.py PAGE`` needs only the installed product."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

BLOCK = re.compile(r'^```(console|python|\w+ title="([^"]+)")\n(.*?)^```', re.MULTILINE | re.DOTALL)


def run_examples(text, command):
    """A block with a title is saved under that name."""
    names = {}
    for kind, title, code in BLOCK.findall(text):
        if title:
            Path(title).write_text(code, "utf-8")
        elif kind == "python":
            exec(compile(code, "example", "exec"), names)
        else:
            for line in code.splitlines():
                assert line.startswith("$ testbed ")
                command(*shlex.split(line)[2:])


if __name__ == "__main__":
    program = shutil.which("testbed", path=Path(sys.executable).parent)
    run_examples(
        Path(sys.argv[1]).read_text("utf-8"), lambda *words: subprocess.run([program, *words], check=True)
    )
