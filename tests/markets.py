"""Made-up prices, laid out as electricity markets publish them.

Each layout is written from true instants in UTC, so the days on which the clocks change come out
as they do in the real files. ``price`` is the truth that a reader must recover.
"""

import datetime as dt
import json
from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple
from zoneinfo import ZoneInfo

UTC = dt.UTC


def price(time):
    """The price of a MWh at a time on the wall. Each quarter hour of a week has its own."""
    return round(20 + 3.5 * (time.hour * 7 % 24) + time.minute // 15 + time.toordinal() % 7 / 10, 2)


def periods(zone, first, days, minutes):
    """The local start and end, and the price, of each period of some whole local days."""
    zone, step = ZoneInfo(zone), dt.timedelta(minutes=minutes)
    midnight = dt.datetime.combine(first, dt.time(), zone)
    time, last = (t.astimezone(UTC) for t in (midnight, midnight + dt.timedelta(days)))
    while time < last:
        start = time.astimezone(zone)
        # The second pass through a repeated hour has another price, which must not be taken.
        yield start, (time + step).astimezone(zone), price(start) + 500 * start.fold
        time += step


def comma(number):
    return f"{number:.2f}".replace(".", ",")


def utc(time):
    return time.astimezone(UTC)


def by_day(rows):
    return ((day, list(group)) for day, group in groupby(rows, lambda row: row[0].date()))


def on_the_wall(rows):
    """Starts and ends with no regard for summer time, and no price in the hour that it skips."""
    step = utc(rows[0][1]) - utc(rows[0][0])
    for start, end, value in rows:
        time = start.replace(tzinfo=None)
        yield time, time + step, value
        while (time := time + step) < end.replace(tzinfo=None):
            yield time, time + step, None


def entsoe_old(rows):
    yield '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"'
    for start, end, value in on_the_wall(rows):
        cells = '"",""' if value is None else f'"{value:.2f}","EUR"'
        yield f'"{start:%d.%m.%Y %H:%M} - {end:%d.%m.%Y %H:%M}",{cells}'
    for hour in range(72):  # the rest of the year is listed before it has prices
        start = rows[-1][1] + dt.timedelta(hours=hour)
        yield f'"{start:%d.%m.%Y %H:%M} - {start + dt.timedelta(hours=1):%d.%m.%Y %H:%M}","-",""'


def entsoe_new(rows, clock="CET/CEST"):
    def stamp(time):
        if clock == "UTC":
            return f"{utc(time):%d/%m/%Y %H:%M:%S}"
        near = (time - dt.timedelta(hours=2)).dst() != (time + dt.timedelta(hours=2)).dst()
        return f"{time:%d/%m/%Y %H:%M:%S}" + f" ({time.tzname()})" * near

    yield (
        f'"MTU ({clock})","Area","Sequence","Day-ahead Price (EUR/MWh)",'
        f'"Intraday Period ({clock})","Intraday Price (EUR/MWh)"'
    )
    for start, end, value in rows:
        for n, shown in ((1, value), (2, value + 9)):
            span = f"{stamp(start)} - {stamp(end)}"
            yield f'"{span}","BZN|DE-LU","Sequence Sequence {n}","{shown:.2f}","",""'


def entsoe_old_sheet(rows):
    """The old workbook, which has a block for each day."""
    yield from ("Day-ahead Prices;", "01.01.2025 00:00 - 01.01.2026 00:00 - CET/CEST;")
    for day, today in by_day(on_the_wall(rows)):
        yield from (";", f"{day:%d.%m.%Y};", ";BZN|FR", "MTU;Day-ahead Price", ";[EUR/MWh]")
        for start, end, value in today:
            yield f"{start:%H:%M} - {end:%H:%M};{'' if value is None else value}"


def entsoe_new_sheet(rows):
    """The new workbook, whose header has merged cells and whose title names the clock."""
    yield from ("Energy Prices;;", "01/01/2025 00:00 - 01/01/2026 00:00 (UTC);;", ";;")
    yield from ("MTU;BZN|AT;", ";Sequence 1;Sequence 2", ";Price (EUR/MWh);Price (EUR/MWh)")
    for start, end, value in rows:
        yield f"{utc(start):%d/%m/%Y %H:%M:%S} - {utc(end):%d/%m/%Y %H:%M:%S};{value};{value + 9}"


def nord_pool_old(rows):
    yield from ("Elspot Prices in EUR/MWh;;;;;", "Data was last updated 31-12-2025;;;;;")
    yield ";Hours;SYS;SE3;Tromsø;FRE"
    for start, end, value in on_the_wall(rows):
        cells = ";;" if value is None else f"{comma(value + 1)};{comma(value)};{comma(value + 2)}"
        yield f"{start:%d-%m-%Y};{start:%H}\xa0-\xa0{end:%H};{cells};"


def nord_pool_html(rows):
    yield "<html><body><table>"
    for line in nord_pool_old(rows):
        yield f"<tr><td>{line.replace(';', '</td><td>').replace(chr(160), '&nbsp;')}</td></tr>"
    yield "</table></body></html>"


def nord_pool_new(rows):
    yield "Delivery Start (CET);Delivery End (CET);SE3 Price (EUR);SE4 Price (EUR)"
    for start, end, value in rows:
        yield f"{start:%d.%m.%Y %H:%M:%S};{end:%d.%m.%Y %H:%M:%S};{value + 4:.2f};{value:.2f}"


def energinet(rows):
    yield "HourUTC;HourDK;PriceArea;SpotPriceDKK;SpotPriceEUR"
    for start, _, value in reversed(rows):
        for area, shown in (("DK1", value + 3), ("DK2", value), ("SYSTEM", 50)):
            times = f"{utc(start):%Y-%m-%d %H:%M};{start:%Y-%m-%d %H:%M}"
            yield f"{times};{area};{comma(7.46 * shown)};{comma(shown)}0000"


def energinet_json(rows):
    records = [
        {
            "TimeUTC": f"{utc(start):%Y-%m-%dT%H:%M:%S}",
            "TimeDK": f"{start:%Y-%m-%dT%H:%M:%S}",
            "PriceArea": "DK1",
            "DayAheadPriceEUR": value,
            "DayAheadPriceDKK": None,
        }
        for start, _, value in reversed(rows)
    ]
    yield json.dumps({"total": len(records), "dataset": "DayAheadPrices", "records": records})


def agile(rows):
    yield "Period from,Period to,Agile Import price (p/kWh),Agile Export price (p/kWh)"
    for start, end, value in rows:
        yield f"{start:%d/%m/%Y %H:%M},{end:%d/%m/%Y %H:%M},{value / 10:.4f},{value / 20:.2f}"


def agile_json(rows):
    results = [
        {
            "value_exc_vat": round(value / 10.5, 4),
            "value_inc_vat": round(value / 10, 4),
            "valid_from": f"{utc(start):%Y-%m-%dT%H:%M:%SZ}",
            "valid_to": f"{utc(end):%Y-%m-%dT%H:%M:%SZ}",
            "payment_method": None,
        }
        for start, end, value in reversed(rows)
    ]
    yield json.dumps({"count": len(results), "next": None, "results": results})


def agile_without_header(rows):
    for start, _, value in rows:
        yield f"{utc(start).isoformat(' ')},{start:%H:%M},C,London,{value / 10:.4f}"


def with_offsets(rows):
    yield "start,end,price per MWh"
    for start, end, value in rows:
        yield f"{start.isoformat()},{end.isoformat()},{value:.2f}"


def omie_daily_files(rows):
    for day, today in by_day(rows):
        yield "MARGINALPDBC;"
        for n, (_, _, value) in enumerate(today, 1):
            yield f"{day:%Y;%m;%d};{n};{value + 1:.2f};{value:.2f};"
        yield "*"


def omie_in_rows(rows):
    """One day only."""
    count, day = len(rows), rows[0][0]
    labels = [f"H{i // 4 + 1}Q{i % 4 + 1}" if count > 25 else str(i + 1) for i in range(count)]
    yield f"OMIE;Fecha Emisión :01/01/2025 - 13:10;;{day:%d/%m/%Y};Precio;"
    yield ""
    yield f";{';'.join(labels)};"
    series = {"Precio marginal en el sistema español (EUR/MWh)": 0}
    series |= {"Precio marginal en el sistema portugués (EUR/MWh)": 1}
    series |= {f"Energía total {name} (MWh)": 15000 for name in "ABCDEFG"}
    for name, extra in series.items():
        yield f"{name};{';'.join(f'{comma(value + extra):>9}' for _, _, value in rows)};"
    yield ";" * (count + 1)


def omie_in_columns(rows):
    yield "OMIE - Mercado de electricidad;Fecha Emisión :01/01/2025 - 13:10;;02/01/2025;Precios;"
    yield ""
    yield "Fecha;Periodo;Precio marginal en el sistema español (EUR/MWh);Potencia total (MW);"
    for day, today in by_day(rows):
        for n, (_, _, value) in enumerate(today, 1):
            yield f"{day:%d/%m/%Y};{n};{comma(value)};19027,4;"


def aemo(rows):
    for _, month in groupby(rows, lambda row: row[0].month):  # monthly files, joined
        yield "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE"
        for _, end, value in month:
            yield f"QLD1,{end:%Y/%m/%d %H:%M:%S},{6000 + value:.2f},{value:.2f},TRADE"


def aemo_archive(rows):
    yield "C,NEMP.WORLD,ARCHIVE,AEMO,PUBLIC,2025/12/07,14:00:00,1,MONTHLY"
    yield "I,TRADING,PRICE,2,SETTLEMENTDATE,RUNNO,REGIONID,RRP,LASTCHANGED"
    for start, end, value in rows:
        for region, shown in (("NSW1", value + 7), ("QLD1", value)):
            stamps = f'"{end:%Y/%m/%d %H:%M:%S}"', f'"{start:%Y/%m/%d %H:%M}:04"'
            yield f"D,TRADING,PRICE,2,{stamps[0]},1,{region},{shown:.2f},{stamps[1]}"
    yield 'C,"END OF REPORT",99'


def local_date_and_hour(rows):
    yield "Time (UTC),Local date,Hour,Price per MWh"
    for start, _, value in rows:
        yield f"{utc(start):%Y-%m-%d %H:%M},{start:%Y-%m-%d},{start.hour},{value}"


def quoted_again(rows):
    """As a spreadsheet that expects semicolons saves a file with commas."""
    for line in entsoe_old(rows):
        yield '"' + line.replace('"', "", 2).replace('"', '""') + '"'


def pjm(rows):
    def stamp(t):
        return f"{t.month}/{t.day}/{t.year} {(t.hour - 1) % 12 + 1}:{t:%M:%S %p}"

    yield (
        "datetime_beginning_utc,datetime_beginning_ept,pnode_id,pnode_name,voltage,equipment,type,"
        "zone,system_energy_price_da,total_lmp_da,congestion_price_da,marginal_loss_price_da,"
        "row_is_current,version_nbr"
    )
    for start, _, value in rows:
        for node, extra in (("1,PJM-RTO", 2), ("51291,AECO", 0), ("51292,BGE", 5)):
            parts = f"{value - 1:.2f},{value + extra:.6f},{0.75 + extra},0.25"
            yield f"{stamp(utc(start))},{stamp(start)},{node},,,ZONE,,{parts},True,1"


class Market(NamedTuple):
    layout: Callable
    zone: str
    minutes: int
    choices: dict

    def file(self, first, days):
        rows = list(periods(self.zone, first, days, self.minutes))
        return "\r\n".join(self.layout(rows)).encode()


CET, UK = "Europe/Berlin", "Europe/London"
MARKETS = {
    "ENTSO-E, old": Market(entsoe_old, CET, 60, {}),
    "ENTSO-E, old, quarters": Market(entsoe_old, CET, 15, {"zone": "DE-LU"}),
    "ENTSO-E, new": Market(entsoe_new, CET, 60, {"zone": "Sequence 1"}),
    "ENTSO-E, new, quarters": Market(entsoe_new, CET, 15, {"zone": "Sequence 1"}),
    "ENTSO-E, UTC": Market(
        lambda rows: entsoe_new(rows, "UTC"), CET, 15, {"zone": "1", "time_zone": CET}
    ),
    "ENTSO-E, old sheet": Market(entsoe_old_sheet, CET, 60, {}),
    "ENTSO-E, new sheet": Market(
        entsoe_new_sheet, CET, 15, {"zone": "Sequence 1", "time_zone": CET}
    ),
    "Nord Pool, old": Market(nord_pool_old, CET, 60, {"zone": "SE3"}),
    "Nord Pool, HTML": Market(nord_pool_html, CET, 60, {"column": "SE3"}),
    "Nord Pool, new": Market(nord_pool_new, CET, 15, {"zone": "se4"}),
    "Energinet": Market(energinet, CET, 60, {"zone": "DK2", "column": "EUR"}),
    "Energinet, JSON": Market(energinet_json, CET, 15, {}),
    "Agile": Market(agile, UK, 30, {"column": "import"}),
    "Agile, JSON": Market(
        agile_json, UK, 30, {"column": "value_inc_vat", "unit": "p/kWh", "time_zone": UK}
    ),
    "Agile, no header": Market(agile_without_header, UK, 30, {"unit": "cents/kWh"}),
    "offsets": Market(with_offsets, UK, 30, {}),
    "offsets, converted": Market(with_offsets, CET, 60, {"time_zone": "Europe/Paris"}),
    "OMIE, daily files": Market(omie_daily_files, CET, 60, {"column": 6, "unit": "MWh"}),
    "OMIE, daily files, quarters": Market(omie_daily_files, CET, 15, {"column": 6, "unit": "MWh"}),
    "OMIE, columns": Market(omie_in_columns, CET, 15, {}),
    "AEMO": Market(aemo, "Australia/Brisbane", 5, {}),
    "AEMO, archive": Market(aemo_archive, "Australia/Brisbane", 30, {"zone": "QLD1"}),
    "local date and hour": Market(local_date_and_hour, CET, 60, {}),
    "quoted again": Market(quoted_again, CET, 60, {}),
    "PJM": Market(pjm, "America/New_York", 60, {"zone": "AECO", "column": "total_lmp_da"}),
}
