"""Files as people save them give the data of a clean file, or a message that says what to do."""

import bz2
import gzip
import io
import lzma
import re
import sys
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from danser_tf.errors import DanserError
from danser_tf.reading import cells, containers
from danser_tf.reading.options import ReadOptions
from danser_tf.reading.tables import read_pairs, read_ratings

ROWS = [["007", "é1", 4.5], ["7", "NA", 0.0], ["1234567890123456789", "null", -1.0]]
BODY = "007,é1,4.5\n7,NA,0\n1234567890123456789,null,-1\n"
CLEAN = "user,item,rating\n" + BODY
SPACED = BODY.replace(",", " ")


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "ratings"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def rows(path, **options):
    return read_ratings(path, ReadOptions(**options))[0].drop(columns="count").to_numpy().tolist()


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(f"folder/{name}", content)
    return stream.getvalue()


def tarred(content):
    stream, member = io.BytesIO(), tarfile.TarInfo("./ratings.txt")
    member.size = len(content)
    with tarfile.open(fileobj=stream, mode="w") as archive:
        archive.addfile(member, io.BytesIO(content))
    return stream.getvalue()


SAME = {
    "clean": CLEAN,
    "no header": BODY,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": BODY.replace(",", "|"),
    "double colons": BODY.replace(",", "::"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "semicolons, no header": BODY.replace(",", ";").replace(".", ","),
    "spaces, decimal commas": "007 é1 4,5\n7 NA 0,0\n1234567890123456789 null -1,0\n",
    "runs of spaces": "  " + BODY.replace(",", "   ").replace("\n", " \n "),
    "spaces and tabs": SPACED.replace(" ", " \t "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n  \n"),
    "rows of empty cells": CLEAN.replace("\n", "\n,,\n"),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "title": "Ratings, exported in May, by the shop, v2\n\n" + CLEAN,
    "title, no header": "Shop ratings,,\n" + BODY,
    "title over spaces": "Ratings of the shop in 2024\n" + SPACED,
    "comments": "# user item rating\n% made by a script\n" + BODY + "# the end, at last\n",
    "commented header": "# An export\n# user item rating\n" + SPACED,
    "Excel's sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "joined files": CLEAN.replace("7,NA", "\ufeffuser,item,rating\n7,NA"),
    "MovieLens names": "userId,movie_id,RATING\n" + BODY,
    "RecBole names": ("user_id:token,item_id:token,rating:float\n" + BODY).replace(",", "\t"),
    "other order": ",Stars,Review,Product ID,Customer\n"
    '0,4.5,"Good,\n""really""",é1,007\n1,0,,NA,7\n2,-1,x,null,1234567890123456789\n',
    "stray quotes between tabs": 'user\titem\trating\ttext\n007\té1\t4.5\t"So\n7\tNA\t0\tok\n'
    '1234567890123456789\tnull\t-1\t"No" twice\n',
    "Markdown block": f"```csv\n{CLEAN}```\n",
    "row of sums": CLEAN + "Total,,3.5\n",
    "full-width digits": CLEAN.replace("4.5", "\uff14\uff0e\uff15"),
    "Unicode minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "tar in bzip2": bz2.compress(tarred(SPACED.encode())),
    "zip": zipped(ratings=CLEAN, README="Hello", **{".DS_Store": "x"}),
}


@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_clean_rows(save, form):
    assert rows(save(SAME[form])) == ROWS


SETTLED = [
    (CLEAN.encode("cp1252"), "line 2.*--encoding", {"encoding": "cp1252"}),
    ("a,b,c\n" + BODY, "no user column.*--columns", {"columns": "user=a,item=2,rating=C"}),
    ("0,1,2\n" + BODY, "line 1.*--header", {"header": True, "columns": "user,item,rating"}),
    ("user,item,mark\n" + BODY, "'mark' may hold.*--columns", {"columns": "rating=mark"}),
    (CLEAN.replace(",", "~~"), "line 1.*--delimiter", {"delimiter": "~~"}),
    (
        "007,é1,3,12,4.5\n7,NA,3,13,0\n1234567890123456789,null,2,14,-1\n",
        "line 1: 5 columns and no header.*--columns",
        {"columns": "user,item,_,_,rating"},
    ),
    (
        "user,item,stars,score\n" + BODY.replace("\n", ",9\n"),
        "'stars' or 'score'.*--columns",
        {"columns": "rating=stars"},
    ),
]


@pytest.mark.parametrize(("content", "message", "options"), SETTLED)
def test_an_ambiguous_file_names_the_flag_that_settles_it(save, content, message, options):
    path = save(content)
    with pytest.raises(DanserError, match=f"{re.escape(str(path))}.*{message}"):
        rows(path)
    assert rows(path, **options) == ROWS


REFUSED = [
    ("", "is empty"),
    ("# nothing\n", "is empty"),
    ("user,item,rating\n", "no rows"),
    ("# note\n\n" + CLEAN + "\n8,i,\n", "line 8: the rating cell .* is empty"),
    (CLEAN + "8,,3\n", "line 5: the item cell .* is empty"),
    (CLEAN + "8,i,NaN\n", "line 5.*'NaN'"),
    (CLEAN + "8,i,-inf\n", "line 5.*'-inf'"),
    ("1,2,good\n" + BODY, "line 1.*'good'"),
    ("Film ratings 2006\n1 2 3\n", "line 1.*--header"),
    ("1 2\n" + SPACED + "1 3 4\n", "line 1: 2 cells where 3"),
    (CLEAN + "8,i,4,5\n", "line 5: 4 cells where 3"),
    (CLEAN + "8,i,4\n" * 400 + "8,i,4,5,6,7\n", "line 405: 6 cells where 3"),
    ('user,item,rating,text\n1,2,3,"a\nb"\n1,3,x,c\n', "line 4.*'x'"),
    ('user,item,rating,text\n1,2,3,"a\n1,3,4,"b\n', "line 2: a quote is not closed"),
    ('user,item,rating\n1,"2,3\n1,3",4\n', "line 2.*stray quote"),
    (CLEAN + "1.23457E+18,i,4\n", "line 5.*spreadsheet has rounded"),
    ("a|1,b|2\na|2,b|3\n", "--delimiter"),
    ("".join(f"{n},1,{n + 500}\n" for n in range(200)), "more like ids"),
    (CLEAN + "8,\0,3\n", "line 5: a NUL"),
    ('{"user": 1, "item": 2}\n\n{"user": 1,\n', "line 3: no whole JSON record"),
    ('{"user": 1, "item": 2}\n7\n', "line 2: every JSON record"),
    ('{"user": ' + "[" * 100_000, "nested too deeply"),
    ("".join(f'{{"key{n}": 1}}\n' for n in range(1001)), "limit of 1,000 columns"),
    ("%%MatrixMarket matrix\n9 9 1\n1 2 3\n", "seems damaged"),
    ("%%MatrixMarket matrix coordinate real general\n9 9 999999999\n1 2 3\n", "over the limit"),
    (b"\x80\x04K\x01.", "pickle"),
    (gzip.compress(CLEAN.encode())[:-12], "damaged"),
    (zipped(a=CLEAN)[:-30], "damaged"),
    (CLEAN + "8,i," + "4" * (1 << 20) + "4\n", "line 5: longer than the limit"),
    (gzip.compress(bytes(9 << 20), 1), "line over the limit"),
    ("user,item" + ",x" * 1000 + "\n1,2\n", "1,000 columns"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[case[1] for case in REFUSED])
def test_a_bad_file_is_refused_with_its_line_and_cause(save, content, message):
    with pytest.raises(DanserError, match=message):
        rows(save(content))


def test_a_long_row_is_caught_where_the_parser_starts_a_new_block(save):
    with pytest.raises(DanserError, match="line 131073: 6 cells"):
        rows(save("1,2,3\n" * 131072 + "1,2,3,4,5,6\n1,2,3\n"))


def test_limits_on_size_and_ids(save, monkeypatch):
    monkeypatch.setattr(containers, "MAX_BYTES", 2000)
    for packed in (gzip.compress(b"1,2,3\n" * 500), zipped(a="1,2,3\n" * 500)):
        with pytest.raises(DanserError, match="limit of 2,000 bytes"):
            rows(save(packed))
    monkeypatch.setattr(cells, "MAX_IDS", 2)
    with pytest.raises(DanserError, match="distinct ids"):
        rows(save(CLEAN))


def test_a_missing_file_or_a_folder(tmp_path):
    with pytest.raises(DanserError, match=r"Cannot read .*absent\.csv"):
        rows(tmp_path / "absent.csv")
    with pytest.raises(DanserError, match="holds no table"):
        rows(tmp_path)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("Ann Lee,Apollo 13,4\nBo Ray,Rocky 2,3\n", ["Ann Lee", "Apollo 13", 4]),
        ("auth0|1,a::2,4\nauth0|2,a::3,3\n", ["auth0|1", "a::2", 4]),
        ("Lee, Ann;Up;4\nRay, Bo;It;3\n", ["Lee, Ann", "Up", 4]),
        ("#go,i1,4\n#rust,i2,3\n", ["#go", "i1", 4]),
        ("user,item,rating,text\n1,2,3,caf\xe9\n".encode("cp1252"), ["1", "2", 3]),
    ],
)
def test_odd_characters_in_cells_are_not_taken_for_structure(save, content, expected):
    assert rows(save(content))[0] == expected


def test_a_first_row_of_words_needs_evidence_or_the_flag(save):
    assert len(read_pairs(save("ann,up\nbo,up\n"))) == 2
    assert len(read_pairs(save("u1,nothing\nnobody,i2\nu3,i4\n"))) == 3
    with pytest.raises(DanserError, match="--header"):
        read_pairs(save("ann,up\nbo,it\n"))
    assert len(read_pairs(save("ann,up\nbo,it\n"), ReadOptions(header=False))) == 2


@pytest.mark.parametrize(("cell", "point", "comma"), [("1,250", 1250, 1.25), ("1.250", 1.25, 1250)])
@pytest.mark.filterwarnings("ignore:.*counts or money")
def test_a_number_with_two_readings(save, cell, point, comma):
    path = save(f"user;item;rating\n1;2;3\n1;3;{cell}\n")
    with pytest.raises(DanserError, match=r"line 3.*--decimal"):
        rows(path)
    assert rows(path, decimal="point")[1][2] == point
    assert rows(path, decimal="comma")[1][2] == comma


DAY = 1705276800  # 2024-01-15 00:00 UTC


@pytest.mark.parametrize(
    ("cell", "offset"),
    [
        *[(f"{DAY + 1}{zeros}", 1) for zeros in ("", ".0", "000", "000000", "000000000")],
        *[(day, 0) for day in ("2024-01-15", "2024/1/15", "20240115", "45306", "15.01.24")],
        *[(day, 0) for day in ("15/01/2024", "1/15/24", "15 Jan 2024", "15-Jan-24")],
        ("January 15, 2024", 0),
        ("2024-01-15T02:00:01.5+01:00", 3601.5),
        ("2024-01-15 00:01:00 UTC", 60),
        ("1/15/2024 1:05 PM", 47100),
        ("15.01.2024 9:05", 32700),
        ("Mon, 15 Jan 2024 00:00:09 GMT", 9),
    ],
)
def test_timestamps_become_seconds(save, cell, offset):
    assert rows(save(f'user,item,rating,date\n1,2,3,"{cell}"\n'))[0][3] == DAY + offset


def test_date_order_comes_from_the_whole_column_or_the_flag(save):
    text = "1,2,3,02/01/2024\n"
    with pytest.raises(DanserError, match=r"line 1.*--date_order"):
        rows(save(text))
    assert rows(save(text), date_order="mdy")[0][3] == DAY + 17 * 86400
    assert rows(save(text + "1,3,3,15/01/2024\n"))[0][3] == DAY - 13 * 86400


@pytest.mark.parametrize("cell", ["", "10:30", "May", "2024-13-01", "30/02/2024", "1/15/2024"])
def test_a_bad_date_is_refused_unless_the_column_is_left_out(save, cell):
    path = save(f"user,item,rating,date\n1,2,3,15/01/2024\n1,3,3,{cell}\n")
    with pytest.raises(DanserError, match=r"line 3.*--columns=timestamp=_"):
        rows(path)
    assert rows(path, columns="timestamp=_") == [["1", "2", 3], ["1", "3", 3]]


def test_a_member_of_an_archive_is_named_in_the_path(save):
    path = save(zipped(**{"ratings.csv": CLEAN, "tags.csv": "a,b\n"}))
    with pytest.raises(DanserError, match=r"holds folder/ratings.csv, folder/tags.csv"):
        rows(path)
    assert rows(path / "ratings.csv") == ROWS


def test_matlab_dense_and_sparse(tmp_path):
    path = tmp_path / "data.mat"
    sparse = scipy.sparse.csc_matrix([[0, 4.5], [3, 0]])
    scipy.io.savemat(path, {"dense": np.array([[1, 2, 4.5], [2, 1, 3]]), "sparse": sparse})
    assert rows(path / "dense") == rows(path / "sparse") == [["1", "2", 4.5], ["2", "1", 3]]


def test_parquet(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame(ROWS, columns=["user", "item", "rating"])
    frame.assign(time=pd.Timestamp("2024-01-15")).set_index("user").to_parquet(tmp_path / "r")
    assert rows(tmp_path / "r") == [[*row, DAY] for row in ROWS]
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(DanserError, match="pip install pyarrow"):
        rows(tmp_path / "r")


def test_xlsx(tmp_path):
    book, path = pytest.importorskip("openpyxl").Workbook(), tmp_path / "r.xlsx"
    book.create_sheet("Empty")
    sheet, day = book.active, pd.Timestamp("2024-01-15").to_pydatetime()
    for row in (["Ratings"], [], ["User", "Item", "Rating", "Date"], [7, *ROWS[0][1:], day]):
        sheet.append(row)
    sheet["A4"].number_format = "000"
    for row in ROWS[1:]:
        sheet.append([*row, day])
    book.save(path)
    assert rows(path) == [[*row, DAY] for row in ROWS]
    sheet.append([1234567890123456789, "i", 3, day])
    book.save(path)
    with pytest.raises(DanserError, match=r"line 7.*rounded"):
        rows(path)


@pytest.mark.parametrize("length", [7, 8, 15, 16, 22, 23, 24, 200])
def test_ids_that_differ_only_in_their_last_byte_stay_apart(save, length):
    users = ["x" * length + "1", "x" * length + "2", "y" * length + "1", "x"]
    path = save("user,item\n" + "".join(f"{user},é\n" for user in users))
    assert read_pairs(path)["user"].tolist() == users
