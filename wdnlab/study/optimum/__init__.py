"""The best schedule for a scenario: the least bill that keeps its limits.

Start with ``reference.py``, which calls the other files. docs/methods/optimum.md has the method.
"""

from wdnlab.study.optimum.reference import optimum
from wdnlab.study.optimum.standing import Standing, standing

__all__ = ["Standing", "optimum", "standing"]
