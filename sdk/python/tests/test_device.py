from __future__ import annotations

import copy
import json
import queue
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from pathlib import Path

import pytest
from kit import EAGER, PATIENCE, PRIVATE, SCHEMA, Site, eventually

import pawpaw
from pawpaw import _library

CHECKOUT = Path(__file__).parents[3]


def held(site: Site, device: pawpaw.Device) -> list[object]:
    """Returns the column v of things, as SQL literals in the order of `at`."""
    result = site.ask(device, "SELECT at, quote(v) AS v FROM things", dimensionCols=["at", "v"])
    return [row["v"] for row in result]


def check_values(site: Site, cases: list[tuple[object, str]]) -> None:
    device = site.device()
    device.append("things", ({"v": value, "at": i} for i, (value, _) in enumerate(cases)))
    assert held(site, device) == [literal for _, literal in cases]


def test_values_keep_their_types(site: Site) -> None:
    lagos = timezone(timedelta(hours=1))
    cases: list[tuple[object, str]] = [("Zoë's 🐾", "'Zoë''s 🐾'"), ("7", "'7'"), (True, "1"), (None, "NULL"), (2.0, "2.0")]
    cases += [(2**63 - 1, "9223372036854775807"), (-(2**63), "-9223372036854775808"), (Decimal("1.5"), "1.5")]
    cases += [(float("nan"), "NULL"), (float("-inf"), "NULL"), (b"\0\xff", "X'00FF'"), (bytearray(b"a"), "X'61'"), (b"", "X''")]
    cases += [(datetime(2026, 3, 2, 0, 30, tzinfo=lagos), "'2026-03-01 23:30:00'"), (date(2026, 3, 2), "'2026-03-02'")]
    cases += [(datetime(2026, 3, 2, 9, 0, 15, 250000), "'2026-03-02 09:00:15.250000'")]
    check_values(site, cases)


def test_scalars_of_numpy_and_pandas(site: Site) -> None:
    import numpy
    import pandas

    cases: list[tuple[object, str]] = [(numpy.int64(2**53 + 1), "9007199254740993"), (numpy.bool_(True), "1"), (numpy.str_("a"), "'a'")]
    cases += [(numpy.float32(0.5), "0.5"), (numpy.longdouble(2), "2.0"), (numpy.float64("nan"), "NULL"), (pandas.NA, "NULL")]
    cases += [(numpy.datetime64("2026-03-02T09:00", "ns"), "'2026-03-02 09:00:00'"), (numpy.datetime64("2026-03-02"), "'2026-03-02'")]
    cases += [(pandas.Timestamp("2026-03-02T09:00+01:00"), "'2026-03-02 08:00:00'"), (pandas.NaT, "NULL"), (numpy.datetime64(), "NULL")]
    check_values(site, cases)
    with pytest.raises(pawpaw.Error, match="no type for a timedelta"):
        site.device().append("things", v=numpy.timedelta64(1, "ns"))
    with pytest.raises(pawpaw.Error, match="to_dict"):
        site.device().append("things", pandas.DataFrame({"v": [1]}))


def test_bad_rows_record_nothing(site: Site) -> None:
    device = site.device()
    for value, why in [(2**63, "64 bits"), ("secret\ud800", "surrogate"), (["secret"], "a list"), ({"base64": "AP8="}, "a dict")]:
        with pytest.raises(pawpaw.Error, match=f"column 'v' of row 2: .*{why}") as caught:
            device.append("things", [{"v": 1}, {"v": value}])
        assert "secret" not in str(caught.value)
    with pytest.raises(pawpaw.Error, match="nowhere"):
        device.append("things", [{"v": 1}, {"nowhere": 1}])
    with pytest.raises(pawpaw.Error, match="NUL"):
        device.append("things\0more", v=1)
    with pytest.raises(pawpaw.Error, match="not both"):
        device.append("things", {"v": 1}, at=2)
    assert held(site, device) == []


def test_append_at_skips_what_is_past_retention(site: Site) -> None:
    device = site.device()
    device.append_at(datetime.now() - timedelta(days=2), "things", v="kept", at=1)
    device.append_at(datetime.now(timezone.utc) - timedelta(days=40), "things", v="old", at=2)
    for when in (datetime(1970, 1, 1), datetime.min):
        device.append_at(when, "things", v="ancient", at=3)
    with pytest.raises(pawpaw.Error, match="year 9999"):
        device.append_at(datetime.max, "things", v="never", at=4)
    assert held(site, device) == ["'kept'"]


def test_threads_share_a_device(site: Site) -> None:
    device = site.device()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: device.append("visits", seconds=1), range(40)))
    assert site.ask(device, "SELECT count(*) AS n FROM visits", dimensionCols=["n"]).rows[0]["n"] == 40


def test_the_owners_controls(site: Site) -> None:
    device = site.device()
    site.analyst.submit(PRIVATE)
    (entry,) = device.check_in()
    assert (entry.status, entry.sql, entry.platform, entry.epsilon, entry.epsilon_left) == ("answered", "SELECT 1", "simulated", 1, 9)
    assert abs(entry.time - datetime.now(timezone.utc)) < timedelta(hours=1)
    assert [e.query for e in device.history()] == ["private"]
    device.append("things", v="forgotten")
    device.forget()
    assert (device.history(), device.budget_left().epsilon) == ([], 9)
    device.opted_out = True
    device.append("things", v="unrecorded")
    device.close()
    device = site.device()
    assert device.opted_out
    device.opted_out = False
    assert held(site, device) == []
    with pytest.raises(AttributeError):
        setattr(device, "opt_out", True)
    with pytest.raises(pawpaw.Error, match="takes no login"):
        device.set_login("a.login")


def test_a_closed_device(site: Site) -> None:
    with site.device() as device, pytest.raises(TypeError, match="copied"):
        copy.copy(device)
    device.close()
    for use in ("history", "run", "run_if_due", "check_in", "budget_left", "forget", "interrupt"):
        with pytest.raises(pawpaw.ClosedError):
            getattr(device, use)()


def test_settings(site: Site) -> None:
    text = site.device_file.read_text()
    site.analyst.submit(PRIVATE)
    for server in (str(site.device_file), text, text.encode(), json.loads(text)):
        with pawpaw.Device(
            site.store,
            server=server,
            schema=SCHEMA,
            attributes={"region": "EU", "tags": ("a", "b")},
            retention={"visits": timedelta(days=7)},
            guardrails={"max_epsilon": 0.5, "sql_time": timedelta(milliseconds=1500)},
            schedule=EAGER,
        ) as device:
            device.check_in()
            assert [(e.status, "0.5" in e.reason) for e in device.history()] == [("refused", True)]
    for server, why in [(site.store / "none.json", "cannot read"), ('{"address"', "not JSON"), (site.analyst_file, "not ship")]:
        with pytest.raises(pawpaw.Error, match=why):
            pawpaw.Device(site.store, server=server, schema=SCHEMA)


def test_bad_settings_are_named_as_python_spells_them(site: Site) -> None:
    import numpy

    def open_with(settings: str) -> None:
        pawpaw.Device(site.store, server=site.device_file, schema=SCHEMA, **json.loads(settings)).close()

    for settings, why in [
        ('{"guardrails": {"max_epsilom": 1}}', "did you mean 'max_epsilon'"),
        ('{"guardrails": {"max_epsilon": Infinity}}', "'max_epsilon'.* finite"),
        ('{"guardrails": {"barred": "visits.city, things"}}', '^the settings: "barred" takes a list'),
        ('{"schedule": {"run_limit": 5}}', "'run_limit'.* timedelta"),
        ('{"retention": {"visits": 7}}', "'visits'.* timedelta"),
        ('{"attributes": {"version": 3}}', "'version'.* str"),
    ]:
        with pytest.raises(pawpaw.Error, match=why):
            open_with(settings)
    site.analyst.submit(PRIVATE)
    guardrails: pawpaw.Guardrails = {"max_epsilon": numpy.float32(0.5), "models": numpy.array(["centralDP"])}
    with pawpaw.Device(site.store, server=site.device_file, schema=SCHEMA, guardrails=guardrails, schedule=EAGER) as device:
        assert [(e.status, "0.5" in e.reason) for e in device.check_in()] == [("refused", True)]


def test_the_package_has_every_setting_and_function() -> None:
    source = (CHECKOUT / "internal/appconfig/appconfig.go").read_text()
    for settings in (pawpaw.Guardrails, pawpaw.Schedule):
        fields = re.findall(r'json:"(\w+)', source.split(f"type {settings.__name__} struct")[1].split("}")[0])
        assert {re.sub("[A-Z]", r"_\g<0>", name).lower() for name in fields} == set(settings.__annotations__)
    exported = re.findall(r"pawpaw_status pawpaw_(\w+)\(", (CHECKOUT / "cmd/libpawpaw/pawpaw.h").read_text())
    assert set(exported) == set(_library._PARAMETERS)


def test_the_key_beside_the_store(site: Site) -> None:
    with ThreadPoolExecutor(4) as pool:
        for device in list(pool.map(lambda _: site.device(), range(4))):
            device.close()
    path = site.store / "store.key"
    assert (list(site.store.glob("store.key*")), path.stat().st_mode & 0o777, site.store.stat().st_mode & 0o777) == ([path], 0o600, 0o700)
    key = bytes.fromhex(path.read_text())
    path.unlink()
    with pytest.raises(pawpaw.WrongKeyError, match="has no store.key"):
        site.device()
    with pytest.raises(pawpaw.WrongKeyError):
        site.device(key=bytes(32))
    with pytest.raises(pawpaw.Error, match="32 bytes"):
        site.device(key=b"short")
    with site.device(key=key), pytest.raises(pawpaw.BusyError):
        pawpaw.Device.repair(site.store, server=site.device_file, schema=SCHEMA, key=key)
    assert not path.exists()
    pawpaw.Device.repair(site.store, server=site.device_file, schema=SCHEMA)
    device = site.device()
    assert ([e.status for e in device.history()], device.budget_left().epsilon) == (["repaired"], 0)


def test_a_damaged_store_is_repaired(site: Site) -> None:
    site.device().close()
    (site.store / "rows.db").unlink()
    with pytest.raises(pawpaw.DamagedError):
        site.device()
    pawpaw.Device.repair(site.store, server=site.device_file, schema=SCHEMA)
    assert site.device().budget_left().epsilon == 10


def test_conditions_hold_back_a_run_and_a_failure_is_an_outcome(site: Site) -> None:
    device = site.device()
    site.stop()
    device.set_conditions(metered=True)
    first = device.run_if_due()
    eventually(lambda: datetime.now(timezone.utc) > first.next)
    outcome = device.run_if_due()
    assert (outcome.ran, outcome.error, outcome.entries) == (False, None, [])
    device.set_conditions()
    eventually(lambda: datetime.now(timezone.utc) > outcome.next)
    failed = device.run_if_due()
    assert isinstance(failed.error, pawpaw.Error) and failed.next > first.next


def test_run_answers_in_the_background_until_close(site: Site) -> None:
    site.analyst.submit(PRIVATE)
    statuses: queue.Queue[str] = queue.Queue()

    def observe(outcome: pawpaw.Outcome) -> None:
        for entry in outcome.entries:
            statuses.put(entry.status)
        raise ValueError("an observer's fault must not end the thread")

    with pawpaw.Device(site.store, server=site.device_file, schema=SCHEMA, schedule=EAGER, guardrails={"sql_time": "100ms"}) as device:
        device.run(observe)
        with pytest.raises(pawpaw.Error, match="already"):
            device.run()
        while statuses.get(timeout=PATIENCE) != "answered":
            pass
    assert site.analyst.wait("private", reports=1, timeout=PATIENCE).reports == 1
    eventually(lambda: all(thread.name != "pawpaw" for thread in threading.enumerate()))
