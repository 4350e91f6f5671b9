"""GP-MPC: successive geometric programs (GPs) inside a binary search over the pumps.

After Wang, Taha, Gatsis and Giacomoni, "Receding Horizon Control for Drinking Water Networks:
The Case for Geometric Programming". Equation and line numbers are theirs.

Read ``monomials``, ``program``, ``search`` and ``textbook`` first, in that order.
"""

# The order of these imports is the order of the controllers in menus.
from wdnlab.control.gp.fast.controller import GPMPC
from wdnlab.control.gp.textbook import TextbookGPMPC

# isort: split
from wdnlab.control.gp.published import PublishedGPMPC

__all__ = ["GPMPC", "PublishedGPMPC", "TextbookGPMPC"]
