from __future__ import annotations

import csv
import io
import json
from datetime import datetime, timedelta, timezone

import numpy
import pytest
from kit import PATIENCE, PRIVATE, Site, exact, stand_in

import pawpaw

NOISY = """
query:
  onDeviceQuery: SELECT city, SUM(seconds) AS seconds FROM visits GROUP BY city
  dimensionCols: [city]
  domain: {city: [Lagos, Lima, Paris, Oslo, Pune, Quito, Rome, Seoul, Suva, Tunis]}
  metricCols: {mean: [seconds]}
  bounds: {seconds: [0, 100]}
  maxKeysPerDevice: 1
privacy: {centralDP: {epsilon: 0.1}}
"""


def test_a_result_is_what_the_command_gives(site: Site) -> None:
    (site.folder / "noisy.yaml").write_text(NOISY)
    status = site.analyst.submit(str(site.folder / "noisy.yaml"))
    assert (status.name, status.state, status.platform, status.guarantee.epsilon) == ("noisy", "collecting", "simulated", 0.1)
    site.device().check_in()
    assert site.analyst.wait("noisy", reports=1, timeout=PATIENCE).state == "collecting"
    assert site.analyst.close("noisy").releases == 1
    assert site.analyst.wait("noisy").state == "closed"
    with pytest.warns(pawpaw.QueryWarning) as issued:
        result = site.analyst.result("noisy")

    printed = site.command("query", "result", "noisy", "--format", "csv")
    header, *lines = csv.reader(io.StringIO(printed.stdout))
    assert result.columns == header and header[-1] == "not_enough_data"
    assert [list(row.values()) for row in result] == [[city, *(float(x) if x else None for x in rest)] for city, *rest in lines]
    assert result.notes == printed.stderr.strip() and repr(result).endswith(result.notes)
    assert "not enough data" in repr(result).split("\n\n")[0]
    ours = [w for w in issued if w.category is pawpaw.QueryWarning]  # the garbage collector may add its own
    assert [w.message for w in ours] == result.warnings and ours[0].filename == __file__
    assert {"platform", "not enough data"} <= {w.kind for w in result.warnings}
    assert [row["city"] for row in site.analyst.result("noisy", sort="city", reverse=True, limit=numpy.int64(2))] == ["Tunis", "Suva"]
    with pytest.raises(pawpaw.Error, match="limit is -1"):
        site.analyst.result("noisy", limit=-1)
    assert site.analyst.result("noisy", rollup="city").dimensions == []
    assert "diff_mean_seconds_low" in site.analyst.result("noisy", compare="city=Lima").columns


def test_the_servers_warnings_are_issued(site: Site) -> None:
    with pytest.warns(pawpaw.QueryWarning, match="(?s)epsilon.*hint: "):
        status = site.analyst.submit(PRIVATE.replace("epsilon: 1", "epsilon: 5"))
    assert "guardrail" in [w.kind for w in status.warnings] and "guardrail" in repr(status)


def test_keys_keep_their_types(site: Site) -> None:
    device = site.device()
    keys = [None, -(2**63), 0, 1.5, 2**53 + 1, "", "\x1b[2J", "7", "NULL", b"", b"\0\xff"]
    device.append("things", [{"v": key} for key in keys])
    result = site.ask(device, "SELECT v FROM things", dimensionCols=["v"])
    assert [repr(row["v"]) for row in result] == [repr(key) for key in keys]
    assert "\x1b" not in repr(result) and result.guarantee.epsilon is None


def test_a_frame_changes_no_value(site: Site) -> None:
    device, large = site.device(), 2**53 + 1
    device.append("things", [{"v": large, "at": "a"}, {"v": None, "at": b"b"}])
    sql, bounds = "SELECT v, at, 3 AS n, NULL AS gap FROM things", {"n": [0, 10], "gap": [0, 1]}
    result = site.ask(device, sql, dimensionCols=["v", "at"], metricCols={"sum": ["n"], "mean": ["gap"]}, bounds=bounds)
    frame = result.to_pandas()
    assert list(frame.columns) == result.columns
    assert [str(frame[name].dtype) for name in ("v", "at", "sum_n", "mean_gap")] == ["Int64", "object", "float64", "float64"]
    assert (frame["v"].isna().tolist(), int(frame["v"][1]), frame["at"].tolist()) == ([True, False], large, [b"b", "a"])
    assert frame["mean_gap"].isna().all() and result.rows[0]["mean_gap"] is None and frame["sum_n"].tolist() == [3, 3]
    assert (frame.attrs["platform"], frame.attrs["guarantee"]["model"], frame.attrs["notes"]) == ("simulated", "noDP", result.notes)
    assert "operator" in json.dumps(frame.attrs["warnings"])


def test_a_frame_with_no_rows_has_its_columns(site: Site) -> None:
    result = site.ask(site.device(), "SELECT v FROM things", dimensionCols=["v"])
    assert list(result.to_pandas().columns) == ["v", "devices", "devices_low", "devices_high"] and "platform: " in repr(result)


def test_windows_are_times_in_a_frame(site: Site) -> None:
    query = json.loads(exact("daily", "SELECT 1"))
    site.analyst.submit(json.dumps({**query, "schedule": {"window": "24h", "repeat": True, "timeZone": "Asia/Tokyo", "collectFor": "72h"}}))
    site.device().check_in()
    site.analyst.close("daily")
    result = site.analyst.result("daily", start=datetime.now(timezone.utc) - timedelta(days=5))
    start = result.rows[0]["window_start"]
    assert isinstance(start, datetime) and (start.hour, start.utcoffset()) == (0, timedelta(hours=9))
    column = result.to_pandas()["window_start"]
    assert (column[0], str(column.dt.tz)) == (start, "Asia/Tokyo")


def test_exact_and_endless_estimates_from_a_server_with_no_notes() -> None:
    large = float(2**53)
    estimates = [{"value": large, "low": large, "high": large, "exact": str(2**53 + 1)}, {"low": "-Infinity", "high": "Infinity"}]
    result = {"query": "q", "platform": "simulated", "estimates": ["sum_n", "ratio_r"], "rows": [{"estimates": estimates}]}
    with stand_in(lambda _: (200, json.dumps({"result": result}))) as address, pytest.warns(pawpaw.QueryWarning, match="too old"):
        read = pawpaw.Analyst({"address": address, "token": "t"}).result("q")
    assert list(read.rows[0].values()) == [2**53 + 1] * 3 + [0, float("-inf"), float("inf")]
    assert "platform: simulated" in repr(read)


def test_errors_keep_the_servers_words(site: Site) -> None:
    path = site.folder / "bad.yaml"
    path.write_text(NOISY.replace("maxKeysPerDevice", "maxKeyPerDevice"))
    with pytest.raises(pawpaw.ServerError) as caught:
        site.analyst.submit(path)
    assert caught.value.code == "invalid_argument" and caught.value.hint
    assert str(caught.value) in site.command("query", "submit", str(path)).stderr
    with pytest.raises(pawpaw.ServerError) as caught:
        site.analyst.wait("none")
    assert caught.value.code == "not_found"
    with pytest.raises(pawpaw.Error, match="cannot read none.yaml"):
        site.analyst.submit("none.yaml")
    with pytest.raises(pawpaw.ServerError) as caught:
        pawpaw.Analyst({**json.loads(site.analyst_file.read_text()), "token": "wrong"}).status("none")
    assert caught.value.code == "unauthenticated"
    site.stop()
    with pytest.raises(pawpaw.ServerError, match="no answer from"):
        site.analyst.status("none")


def test_queries_that_end_with_no_release(site: Site, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr("pawpaw._analyst._LAST_CALL", PATIENCE)
    site.analyst.submit(PRIVATE[:-1] + ", schedule: {minReports: 5}}")
    with pytest.raises(TimeoutError, match="0 reports"):
        site.analyst.wait("private", releases=1, timeout=timedelta(0))
    with pytest.raises(pawpaw.ServerError, match="no last release: too few reports"):
        site.analyst.close("private")
    site.analyst.submit(exact("other", "SELECT 1"))
    assert site.analyst.cancel("other").state == "cancelled"


def test_wait_outlasts_a_server_that_is_away() -> None:
    answers = [(200, '{"query": {"state": "STATE_COLLECTING"}}'), (502, "<html>"), (200, '{"query": {"state": "STATE_CLOSED"}}')]
    with stand_in(lambda _: answers.pop(0)) as address:
        assert pawpaw.Analyst({"address": address, "token": "t"}).wait("q").state == "closed"
