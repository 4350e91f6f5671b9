"""Files saved by EPANET 2.3, checked against the 2.3 library that ships with epyt."""

import ctypes as c
import sys

import pytest
from referee import replay
from town import EVERY_UNIT, TOWN, adding, changed, cost, loaded, noted

import wdnlab
from wdnlab import InputError
from wdnlab.network.cases import package_folder

LPS, GPM, CMS = 5, 1, 10
PSI, KPA, METERS, BAR, FEET = range(5)


def saved_by_23(text, flow, pressure, folder):
    """The text as EPANET 2.3 saves it in other units, and the heads that it then finds at 12 h."""
    en = c.CDLL(str(package_folder("epyt") / "libraries/glnx/libepanet2.so"))
    path, project, time, value = folder / "saved.inp", c.c_void_p(), c.c_long(), c.c_double()
    path.write_text(text)
    en.EN_createproject(c.byref(project))
    assert en.EN_open(project, bytes(path), bytes(folder / "report"), b"") == 0
    assert en.EN_setflowunits(project, flow) == 0
    assert en.EN_setoption(project, 25, c.c_double(pressure)) == 0
    en.EN_saveinpfile(project, bytes(path))
    en.EN_close(project)
    assert en.EN_open(project, bytes(path), bytes(folder / "report"), b"") == 0
    en.EN_openH(project)
    en.EN_initH(project, 0)
    while en.EN_runH(project, c.byref(time)) < 100 and time.value < 12 * 3600:
        en.EN_nextH(project, c.byref(time))
    heads, name = {}, c.create_string_buffer(64)
    for i in range(1, 21):
        en.EN_getnodeid(project, i, name)
        en.EN_getnodevalue(project, i, 10, c.byref(value))
        heads[name.value.decode()] = value.value * (0.3048 if flow == GPM else 1)
    en.EN_closeH(project)
    en.EN_deleteproject(project)
    return path.read_text(), heads


@pytest.mark.skipif(sys.platform != "linux", reason="uses epyt's Linux library")
@pytest.mark.parametrize("gravity", [1, 1.1])
@pytest.mark.parametrize(
    ("flow", "pressure"),
    [(LPS, METERS), (CMS, METERS), (CMS, PSI), (LPS, KPA), (LPS, BAR), (GPM, FEET), (GPM, PSI)],
)
def test_heads_match_epanet_23(flow, pressure, gravity, tmp_path):
    text = adding(f"[OPTIONS]\nSpecific Gravity {gravity}", EVERY_UNIT)
    text = changed("POWER 8", "HEAD head", text)  # 2.3.5 converts kW to horsepower twice
    saved, heads = saved_by_23(text, flow, pressure, tmp_path)
    run = wdnlab.simulate(loaded(saved), wdnlab.Rules())
    assert run.heads.loc[12].to_dict() == pytest.approx(heads, abs=0.02)


def test_empty_additions_and_disabled_rules_are_dropped():
    scenario = loaded(
        adding(
            "[LEAKAGE]\nP1 0 0.0\n[OPTIONS]\nBACKFLOW ALLOWED NO\n"
            "[CONTROLS]\nLINK PU1 CLOSED AT TIME 1 DISABLED\n"
            "[RULES]\nRULE 1\nIF SYSTEM TIME > 0\nTHEN PUMP PU1 STATUS IS OPEN\nDISABLED"
        )
    )
    assert cost(scenario) == pytest.approx(replay(TOWN)["cost"])
    assert "DISABLED: 2" in noted(scenario, "ignored")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (adding("[LEAKAGE]\nP2 1.5 0"), "P2 has leakage"),
        (changed("TCV 40", "PCV 40", EVERY_UNIT), "positional control valve"),
        (adding("[OPTIONS]\nBACKFLOW ALLOWED NO", EVERY_UNIT), "BACKFLOW"),
    ],
    ids=["leakage", "PCV", "backflow"],
)
def test_real_additions_are_refused(text, message):
    with pytest.raises(InputError, match=f"{message}.*EPANET 2.3"):
        loaded(text)
