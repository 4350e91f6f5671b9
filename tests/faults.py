"""Small networks that each show one kind of fault, and controllers to run them with."""

from pathlib import Path

import wdnlab
from wdnlab.study.load import load_bytes

FOLDER = Path(__file__).parent / "networks" / "faults"
CONTROLS = "LINK P OPEN IF NODE T BELOW 2\nLINK P CLOSED IF NODE T ABOVE 4.7\n"


def text(name="healthy", *changes, more=""):
    """A file's text, with each old text replaced by the next argument, and more at its end."""
    source = (FOLDER / f"{name}.inp").read_text()
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in source
        source = source.replace(old, new)
    return source.replace("[END]", f"{more}\n[END]")


def fault(name="healthy", *changes, more=""):
    return load_bytes(text(name, *changes, more=more).encode(), f"{name}.inp")


def ruled(scenario):
    return wdnlab.simulate(scenario, wdnlab.Rules())


class Idle(wdnlab.Controller):
    """Leaves every pump to its rules."""

    name, label = "_idle", "Idle"

    def plan(self, state, forecast):
        return wdnlab.Plan({})
