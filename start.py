"""Run wdnlab from a clone, in an environment of its own that is set up on first use.

python start.py             open the workbench
python start.py test        run the tests; further arguments go to pytest
python start.py site        build the manual and the lessons as static pages
python start.py lab         any other arguments go to the wdnlab command
"""

from __future__ import annotations

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv"
PYTHON = HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def prepare(extras: str) -> None:
    """Install the project, unless that was already done for this pyproject.toml."""
    stamp, wanted = HOME / f"installed{extras}", (ROOT / "pyproject.toml").read_bytes()
    if PYTHON.exists() and stamp.exists() and stamp.read_bytes() == wanted:
        return
    print(f"Setting up {HOME}. This takes a few minutes, once.", file=sys.stderr, flush=True)
    try:
        if not (PYTHON.exists() and any(PYTHON.parent.glob("pip*"))):
            venv.create(HOME, with_pip=True, symlinks=os.name != "nt")
        install = [str(PYTHON), "-m", "pip", "install", "--quiet", "--editable", f".{extras}"]
        subprocess.run(install, cwd=ROOT, check=True, stdout=sys.stderr)
    except subprocess.CalledProcessError:
        sys.exit("The environment could not be set up: see the messages above.")
    stamp.write_bytes(wanted)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("wdnlab needs Python 3.11 or later.")
    if arguments[:1] == ["test"]:
        prepare("[test]")
        workers = str(min(os.cpu_count() or 1, 4))
        # Files are taken in their own order, so the long browser tests are not left until last.
        sharing = ["-n", workers, "--dist", "loadfile", "--no-loadscope-reorder"]
        command = ["pytest", *sharing, *arguments[1:]]
        os.chdir(ROOT)
    elif arguments[:1] == ["site"]:
        prepare("[site]")
        command = ["website", *arguments[1:]]
        os.chdir(ROOT)
    else:
        prepare("")
        named = arguments and not arguments[0].startswith("--")
        command = ["wdnlab", *([] if named else ["app"]), *arguments]
    os.environ["PATH"] = f"{PYTHON.parent}{os.pathsep}{os.environ.get('PATH', '')}"
    if os.name != "nt":  # become the command, so that signals reach it
        os.execv(PYTHON, [str(PYTHON), "-m", *command])
    return subprocess.call([str(PYTHON), "-m", *command])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
