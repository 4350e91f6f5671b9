"""The options of ``wdnlab run`` that choose the tariff."""

from __future__ import annotations

import argparse

from wdnlab.cli.console import AddOption
from wdnlab.network.profile import Tariff
from wdnlab.network.tables import read_tariff
from wdnlab.network.tariffs import TARIFFS


def add_tariff_options(add: AddOption) -> None:
    """Declare the options."""
    add("--tariff", metavar="NAME|FILE", help=f"{', '.join(TARIFFS)}, or a CSV or xlsx file")


def chosen_tariff(args: argparse.Namespace) -> Tariff | None:
    """The tariff that the options ask for, or None to keep the network's own."""
    return None if args.tariff is None else read_tariff(args.tariff)
