"""The command line's options for a file of prices."""

import datetime as dt
import json

import markets
import pytest

from wdnlab import open_study
from wdnlab.cli import main

RUN = "run three_node --controller rules --hours 1 --json"


def test_the_choices_are_asked_for_taken_and_told(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_bytes(markets.MARKETS["Energinet"].file(dt.date(2025, 7, 14), 4))
    assert main(f"{RUN} --tariff a.csv".split()) == 2
    assert "Choose the zone with --tariff-zone." in capsys.readouterr().err

    choices = "--tariff-zone DK2 --tariff-column EUR --tariff-unit MWh"
    choices += " --tariff-first-day 2025-07-15 --tariff-time-zone Europe/London"
    assert main(f"{RUN} --tariff a.csv {choices} --save a.wdnlab".split()) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["hours"] == 1
    for said in ("'SpotPriceEUR'", "'DK2'", "per MWh", "Europe/London", "2025-07-15", "ranges"):
        assert said in err
    first = open_study("a.wdnlab").scenario.tariff.values[0]
    assert first == pytest.approx(markets.price(dt.datetime(2025, 7, 15, 1)) / 1000)


def test_a_choice_needs_a_file(capsys):
    assert main(f"{RUN} --tariff-unit MWh".split()) == 2
    assert "--tariff-unit needs a file" in capsys.readouterr().err
