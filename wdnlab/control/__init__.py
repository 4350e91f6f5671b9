"""The controllers. Importing one registers it by name in ``CONTROLLERS``."""

from wdnlab.control.rules import Rules

# isort: split
# The rules are imported first so that they head every menu.
from wdnlab.control.csp import CSPMPC
from wdnlab.control.gp import GPMPC, PublishedGPMPC, TextbookGPMPC
from wdnlab.control.integer import IntegerMPC
from wdnlab.control.nonlinear import NonlinearMPC
from wdnlab.control.periodic import PeriodicMPC
from wdnlab.control.protocol import CONTROLLERS, Controller

__all__ = [
    "CONTROLLERS",
    "CSPMPC",
    "GPMPC",
    "Controller",
    "IntegerMPC",
    "NonlinearMPC",
    "PeriodicMPC",
    "PublishedGPMPC",
    "Rules",
    "TextbookGPMPC",
]
