"""The workbench's menus for a file of prices."""

import datetime as dt

import markets
import pytest
from markets import MARKETS

import wdnlab
from wdnlab.ui.session import Session
from wdnlab.ui.views.tariff_file import TariffFile

JULY = dt.date(2025, 7, 14)


@pytest.fixture
def file():
    session = Session(wdnlab.load("three_node"))
    session.follow = False
    return TariffFile(session)


def menus(file):
    return {menu.label: menu for part in file.describe() for menu in part.children}


def said(file):
    return list(file.describe())[-1].value


def test_open_choices_are_asked_in_turn_while_the_old_tariff_stays(file):
    old = file.session.scenario.tariff
    file.open(MARKETS["Energinet"].file(JULY, 3), "spot.csv")
    assert "not in use yet" in said(file) and "Zone menu" in said(file)
    menus(file)["Zone"].act("DK2")
    assert file.session.scenario.tariff is old
    menus(file)["Column"].act("SpotPriceEUR")
    assert list(menus(file)) == ["Zone", "Column", "Unit", "Time zone", "First day"]
    menus(file)["First day"].act("2025-07-16")
    menus(file)["Unit"].act("cents/kWh")
    tariff = file.session.scenario.tariff
    assert len(tariff.values) == 24
    assert tariff.values[9] == pytest.approx(markets.price(dt.datetime(2025, 7, 16, 9)) / 100)
    assert "first day is 2025-07-16" in said(file)
    file.session.edit(tariff=wdnlab.read_tariff("flat"))
    assert not list(file.describe())


def test_a_file_that_no_choice_can_mend_leaves_the_last_one_in_place(file):
    file.open(MARKETS["ENTSO-E, old"].file(JULY, 1), "good.csv")
    with pytest.raises(wdnlab.InputError, match="covers 3 hours"):
        file.open(b"hour,price\n0,0.1\n1,0.2\n2,0.1", "bad.csv")
    assert said(file).startswith("good.csv")
