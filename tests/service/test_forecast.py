"""`GET /forecast` on a run that is training."""

import datetime as dt

import pytest

from tests.service.support import examples
from tests.support import regression_table

START = dt.datetime(2024, 1, 1)


def sales(first, stop, shops=("a", "b")):
    return [
        {
            "features": {"day": (START + dt.timedelta(day)).isoformat(), "shop": shop},
            "target": (number + 1) * (100 + 20 * (day % 7 == 1) + day * 37 % 11 / 10),
        }
        for day in range(first, stop)
        for number, shop in enumerate(shops)
    ]


def test_it_moves_on_with_the_rows(server):
    assert server.http.get("/forecast?steps=1").status_code == 503
    server.post("/learn", sales(0, 70))
    server.wait_for(rows=140)
    reply = server.http.get("/forecast?steps=2&series=b&past=1&quantiles=0.5")
    assert "warning" not in reply.headers
    (own,) = reply.json()["series"]
    assert (own["name"], own["time"]) == ("b", ["2024-03-11T00:00:00", "2024-03-12T00:00:00"])
    assert own["prediction"] == pytest.approx([201, 241], abs=4)
    assert own["lower"] < own["quantiles"]["0.5"] < own["upper"]
    assert own["past"] == [["2024-03-10T00:00:00", sales(69, 70)[1]["target"]]]
    server.post("/learn", sales(70, 71))
    server.wait_for(rows=142)
    found = server.http.get("/forecast?steps=1").json()
    assert [each["time"] for each in found["series"]] == [["2024-03-12T00:00:00"]] * 2
    for query, cause in (
        ("", "steps"),
        ("steps=1&series=c", "no series"),
        ("steps=999999", "at most"),
    ):
        reply = server.http.get(f"/forecast?{query}")
        assert (reply.status_code, cause in reply.json()["error"]) == (400, True)


def test_a_table_is_refused_with_the_cause(server):
    server.post("/learn", examples(regression_table(50)))
    server.wait_for(rows=50)
    assert "no order" in server.http.get("/forecast?steps=1").json()["error"]
