"""Run every controller with the lowest versions that pyproject.toml allows.

    python benchmarks/lowest_versions.py

It installs them into a temporary environment, which takes a few minutes and needs the network.
It fails if they cannot be installed together, if a run fails, or if a controller hands a step
back to the rules. Use the oldest Python that the project supports, since old packages have no
wheels for a new one.
"""

import json
import os
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[1]
#: Long enough to plan from a warm start. Every controller accepts this network.
JOB = ["run", "three_node", "--hours", "3", "--tariff", "three-rate", "--json"]


def lowest_requirements() -> list[str]:
    """Each dependency, pinned at its lower bound."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    pins = []
    for wanted in map(Requirement, project["dependencies"]):
        [lowest] = [bound.version for bound in wanted.specifier if bound.operator == ">="]
        pins.append(f"{wanted.name}=={lowest}")
    return pins


def run(python: Path, *arguments: str) -> subprocess.CompletedProcess[str]:
    """Run the temporary environment's Python, which must not see the source or other packages."""
    folder = python.parent
    return subprocess.run([python, "-I", *arguments], cwd=folder, capture_output=True, text=True)


def fault(python: Path, controller: str) -> str:
    """What went wrong in a run under one controller, or nothing."""
    done = run(python, "-m", "wdnlab", *JOB, "--controller", controller)
    if done.returncode:
        return f"exit status {done.returncode}. {done.stderr.strip()}"
    if steps := json.loads(done.stdout)["fallback_steps"]:
        return f"{steps} steps were handed back. {done.stderr.strip()}"
    return ""


def main() -> int:
    pins = lowest_requirements()
    print("Installing", " ".join(pins), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = Path(folder, "Scripts" if os.name == "nt" else "bin", "python")
        installed = run(python, "-m", "pip", "install", "--quiet", "--no-compile", *pins, str(ROOT))
        if installed.returncode:
            sys.exit(installed.stdout + installed.stderr)
        # The workbench is imported too, because the command line never loads its packages.
        names = run(python, "-c", "import wdnlab.ui.app; print(*wdnlab.control.CONTROLLERS)")
        if names.returncode:
            sys.exit(names.stderr)
        failures = 0
        for controller in names.stdout.split():
            found = fault(python, controller)
            failures += bool(found)
            print(f"{controller}: {found or 'ok'}", flush=True)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
