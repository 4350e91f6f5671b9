"""The workbench's tabs. Each also stands alone, as in ``MapView(Session.showing(rules, mpc))``."""

from wdnlab.ui.views.compare import CompareView
from wdnlab.ui.views.load_report import LoadReportView
from wdnlab.ui.views.network_map import MapView
from wdnlab.ui.views.operation import OperationView
from wdnlab.ui.views.save import SaveView
from wdnlab.ui.views.solver import SolverView
from wdnlab.ui.views.sweep import SweepView
from wdnlab.ui.views.tariff import TariffView
from wdnlab.ui.views.timetable import TimetableView
from wdnlab.ui.views.view import View

VIEWS: dict[str, type[View]] = {
    "Operation": OperationView,
    "Timetable": TimetableView,
    "Solver": SolverView,
    "Map": MapView,
    "Tariff": TariffView,
    "Compare": CompareView,
    "Sweep": SweepView,
    "Load report": LoadReportView,
    "Save": SaveView,
}

__all__ = ["VIEWS", "MapView", "OperationView", "SolverView", "View"]
