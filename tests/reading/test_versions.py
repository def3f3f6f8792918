"""Times and ids that the versions of pandas and Arrow would each read in a way of their own."""

import uuid
from decimal import Decimal

import pandas as pd
import pytest

from danser_tf.errors import DanserError
from danser_tf.reading.tables import as_ids, as_times, read_pairs

pytestmark = pytest.mark.filterwarnings("error")
DAY = 1705276800  # 2024-01-15 00:00 UTC
HOURS = {
    "2024-01-15T10:00:00+02:00": 8,
    "2024-01-15T10:00:00": 10,
    "2024-01-15T10:00:00Z": 10,
    "2024-01-15 10:00:00 -0500": 15,
    "2024-01-15": 0,
    "2024-01-15 10:00:00.000-03": 13,
    "20240115T100000+0100": 9,
    "20240115T100000": 10,
    "2024-01-15 10:00:00 EST": 15,
    "2024-01-15 EST": 5,
    "2024-01-15 10:00:00 UTC": 10,
    "2024-01-15 10:00 cet": 9,
    "2024-01-15 10:00:00 +0900 JST": 1,
    "Mon Jan 15 10:00:00 PST 2024": 18,
    "Jan 15, 2024 1:00 PM EDT": 17,
    "Jan 15, 2024 1:00 p.m.": 13,
    "1/15/2024 1:00:00 PM": 13,
    "10:00 on 15 Jan 2024": 10,
    "Jan 15 2024 10am EST": 15,
    "2024-01-15 10:00:00 America/New_York": 15,
    "2024-01-15T10:00:00+01:00[Europe/Paris]": 9,
}


@pytest.mark.parametrize("count", [2, 6, len(HOURS)])
def test_each_time_has_its_own_zone_whatever_stands_before_it(count):
    for cells in (list(HOURS)[:count], list(HOURS)[:count][::-1]):
        assert as_times(cells).tolist() == [DAY + 3600 * HOURS[cell] for cell in cells]


def test_a_time_alone_is_read_as_among_others():
    assert {cell: (as_times([cell])[0] - DAY) / 3600 for cell in HOURS} == HOURS


def test_a_place_has_summer_time():
    assert as_times(["2024-07-15 10:00 Europe/Paris"]) == as_times(["2024-07-15 08:00"])


@pytest.mark.parametrize("zone", ["IST", "XYZ", "Mars/Olympus"])
def test_an_unclear_zone_is_refused_by_name(zone):
    with pytest.raises(DanserError, match=f"{zone}', whose time zone is unknown or ambiguous"):
        as_times([f"2024-01-15 10:00:00 {zone}"])


def test_distant_dates_and_fractions_of_a_second():
    found = as_times(["2024-01-15 00:00:00.123456", "9999-12-31", "2024-01-15 00:00:00,25"])
    assert found.tolist() == [DAY + 0.123456, 253402214400, DAY + 0.25]


def test_decimals_and_binary_uuids_as_ids(tmp_path):
    keys = [uuid.UUID(int=7), uuid.UUID("f47ac10b-58cc-4372-a567-0e02b2c3d479")]
    numbers = [Decimal("120.0000000000"), Decimal("0E-10")]
    assert as_ids([Decimal("1.50"), b"sixteen letters!"]).tolist() == ["1.5", "sixteen letters!"]
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    expected = pd.DataFrame({"user": ["120", "0"], "item": list(map(str, keys))}, dtype=object)
    for binary in (arrow.binary(16), arrow.binary()):
        users = arrow.array(numbers, arrow.decimal128(38, 10))
        table = arrow.table({"user": users, "item": arrow.array([k.bytes for k in keys], binary)})
        parquet.write_table(table, tmp_path / "log")
        pd.testing.assert_frame_equal(read_pairs(tmp_path / "log"), expected)
