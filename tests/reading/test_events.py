"""Exports of events and orders are clicks, whatever prices, dates and placeholders they hold."""

import json

import pandas as pd
import pytest

from danser_tf import DanserError, ReadOptions
from danser_tf.data.dataset import read_dataset
from danser_tf.reading.links import read_links

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DAY = 1705276800  # 2024-01-15 00:00 UTC


@pytest.fixture
def save(tmp_path):
    def write(text, name="log"):
        (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return tmp_path / name

    return write


def pairs(data):
    return " ".join(data.ratings["user"] + ">" + data.ratings["item"])


EXPORTS = {
    "a value of some events": "USER_ID,ITEM_ID,EVENT_TYPE,TIMESTAMP,EVENT_VALUE\n"
    f"u1,p1,purchase,{DAY},9.5\nu2,p2,add_to_cart,{DAY},\n",
    "a rating of some events": f"user,item,event,rating,ts\nu1,p1,view,,{DAY}\nu2,p2,buy,4,{DAY}\n",
    "a value of 0": f"user,item,event,value,ts\nu1,p1,view,0,{DAY}\nu2,p2,buy,1,{DAY}\n",
    "a type of event": f"user,item,type,value,ts\nu1,p1,view,0,{DAY}\nu2,p2,buy,4,{DAY}\n",
    "a quantity of 0": f"user,item,event,qty,ts\nu1,p1,view,0,{DAY}\nu2,p2,view,,{DAY}\n",
    "any number": f"user,item,action,scroll,ts\nu1,p1,Product Viewed,3,{DAY}\nu2,p2,pv,4,{DAY}\n",
    "a price": f"user,item,price,sale_date,ts\nu1,p1,3,20240115,{DAY}\nu2,p2,4,20240115,{DAY}\n",
    "analytics": "event_date,event_timestamp,event_name,user_pseudo_id,item_id\n"
    + "".join(
        f"20240115,{DAY}000000,{row}\n"
        for row in (
            "view_item,u1,p1",
            "view_item,u1,(not set)",
            "session_start,u2,",
            "view_item,(not set),p1",
            "view_item,u2,p2",
        )
    ),
    "orders": "Name,Email,Paid at,Total,Created at,Lineitem quantity,Lineitem name,"
    "Lineitem price,Lineitem sku,Id\n"
    "#1,u1,2024-01-16 00:00:00 -0500,20,2024-01-14 19:00:00 -0500,2,Tea,5,p1,5000\n"
    "#1,u1,,,2024-01-14 19:00:00 -0500,1,Tip,5,,\n"
    "#2,u2,2024-01-16 00:00:00 -0500,20,2024-01-14 19:00:00 -0500,1,Mug,5,p2,5001\n",
    "a marketplace": "order-id\tpurchase-date\tbuyer-email\tsku\tquantity-purchased\titem-price\n"
    "1\t2024-01-15\tu1\tp1\t3\t9.90\n2\t2024-01-15\tu2\tp2\t1\t4.50\n",
    "a count of some events": f"user,item,event,count,ts\nu1,p1,view,,{DAY}\nu2,p2,buy,4,{DAY}\n",
    "numbers for ids": "Customer Number,Item Number,Qty,order_purchase_timestamp\n"
    "u1,p1,1,2024-01-15\nu2,p2,2,2024-01-15\n",
    "text formulas": f'user,item,ts\n="u1",="p1",{DAY}\nu2,p2,{DAY}\n',
    "nested keys": "".join(
        json.dumps({"userId": f"u{n}", "ts": DAY, "properties": {"sku": f"p{n}", "price": 5}})
        + "\n"
        for n in (1, 2)
    ),
    "an answer of an API": json.dumps(
        {"orders": [{"email": f"u{n}", "ts": DAY, "items": [{"id": f"p{n}"}]} for n in (1, 2)]},
        indent=2,
    ),
    "RecBole": "user_id:token\titem_id:token\tprice:float\ttimestamp:float\n"
    f"u1\tp1\t2.5\t{DAY}.0\nu2\tp2\t4\t1.7052768E9\n",
}


@pytest.mark.parametrize("task", [None, "click"])
@pytest.mark.parametrize("export", EXPORTS)
def test_an_export_is_read_as_clicks_without_a_flag(save, export, task):
    data = read_dataset(save(EXPORTS[export]), task=task)
    assert (data.task, pairs(data)) == ("click", "u1>p1 u2>p2")
    assert data.ratings[["rating", "timestamp"]].to_numpy().tolist() == [[1, DAY]] * 2


def test_the_notes_say_what_was_assumed_and_skipped(save):
    notes = read_dataset(save(EXPORTS["analytics"])).describe()
    assert "a log of events is read as clicks" in notes
    assert "skipped 1 of the 5 rows, which have no user (placeholders: (not set))" in notes
    assert "skipped 2 of the 4 rows, which have no item (placeholders: (not set))" in notes


def test_ratings_beside_events_stay_ratings(save):
    for text, task in (
        ("user,item,event,rating\n1,2,view,4\n", None),
        ("user,item,event,value\n1,2,view,4\n", "rating"),
        ("user,item,type,value\n1,2,movie,4\n", None),
    ):
        assert read_dataset(save(text), task=task).ratings["rating"].tolist() == [4]
    with pytest.raises(DanserError, match="'total_score' may hold ratings"):
        read_dataset(save("user,item,total_score\n1,2,4\n"))


@pytest.mark.parametrize(
    "cell",
    [
        "(not set)",
        "(not\xa0set)",
        "(Other)",
        "undefined",
        "[deleted]",
        "(not available)",
        "#REF!",
        "null",
        "N/A",
        "unknown",
        "-",
    ],
)
def test_a_placeholder_is_no_user_no_item_and_no_friend(save, cell):
    log = save(f"user,item\nu1,p1\n{cell},p1\nu1,{cell}\nu2,p2\n")
    data = read_dataset(log, save(f"user,friend\nu1,u2\nu1,{cell}\n{cell},u1\n", "links"))
    assert pairs(data) == "u1>p1 u2>p2"
    assert data.links.to_numpy().tolist() == [["u1", "u2"]]
    assert data.describe().count(f"(placeholders: {' '.join(cell.split())})") == 4


def test_such_a_word_is_an_id_among_words():
    rows = pd.DataFrame({"user": ["ann", "guest"], "item": ["Unknown", "Heat"]})
    assert pairs(read_dataset(rows)) == "ann>Unknown guest>Heat"


def test_skipped_items_leave_each_event_its_own_label(save):
    log = save("user,item,event\n1,(not set),buy\n1,a,seen\n1,(none),hide\n1,b,buy\n1,c,hide\n")
    options = ReadOptions(non_click_events="seen", hide_events="hide")
    data = read_dataset(log, None, options)
    assert data.ratings[["item", "rating"]].to_numpy().tolist() == [["a", 0], ["b", 1]]
    assert data.read.hidden.to_numpy().tolist() == [["1", "c"]]


def test_recboles_lists_and_links(save):
    log = save("user_id:token\titem_id:token_seq\n1\t5 6\n1\t7\n")
    assert pairs(read_dataset(log)) == "1>5 1>6 1>7"
    net = save("source_id:token\ttarget_id:token\ttrust:float\n1\t2\t1\n1\t3\t-1\n")
    assert read_links(net)[0].standing().to_numpy().tolist() == [["1", "2", 1]]


def test_a_count_is_said_to_be_unused():
    rows = pd.DataFrame({"user": 1, "item": [1, 2], "weight": [0.5, 30]})
    data = read_dataset(rows, options=ReadOptions(columns="count=weight"))
    assert "the size of 'weight' is not used" in data.describe() and "weight" not in data.ratings


def test_one_refusal_gives_all_the_flags(save):
    text = "Kunde;Artikel;Menge;date\nJürgen;p1;2;01/02/2024\nbo;p2;1;02/02/2024\n"
    log = save(text.encode("cp1252"))
    links = save("user;friend;trust\nJürgen;bo;1.250\n", "links")
    with pytest.raises(DanserError, match="5 things need a flag") as caught:
        read_dataset(log, links)
    flags = "--columns=user=NAME,item=NAME,rating=_ --date_order=dmy --encoding=cp1252"
    assert str(caught.value).endswith(f"for example: {flags} --decimal=comma")
    options = ReadOptions(
        "user=Kunde,item=Artikel,rating=_", date_order="dmy", encoding="cp1252", decimal="comma"
    )
    assert pairs(read_dataset(log, links, options)) == "Jürgen>p1 bo>p2"


def test_the_advice_keeps_the_columns_that_were_named(save):
    log = save("who,product_id,sku,weight\n1,2,3,4\n")
    with pytest.raises(DanserError, match=r"example: --columns=user=who,item=2 --task=click$"):
        read_dataset(log, None, ReadOptions(columns="user=who"))


def test_each_object_in_a_list_of_items_is_a_row(save):
    lines = [{"id": 9, "sku": "A", "quantity": 2}, {"id": 10, "sku": "B", "quantity": -1}]
    orders = [{"email": "a@x", "line_items": lines}, {"email": "b@x", "line_items": []}]
    data = read_dataset(save("\n".join(map(json.dumps, orders))))
    assert (pairs(data), data.ratings["rating"].tolist()) == ("a@x>A a@x>B", [1, 0])
    assert "skipped 1 record(s) that list no item" in data.describe()
    lines[1]["sku"] = None
    with pytest.raises(DanserError, match=r"line 2: the item cell \(line_items.sku\) is missing"):
        read_dataset(save("\n".join(map(json.dumps, reversed(orders)))))


@pytest.mark.parametrize(
    "footer", ["Total,2,3", "Gesamt,,3", "(2 rows)", "Report made on Monday", "Average,,1.5\n```"]
)
def test_a_footer_is_no_row(save, footer):
    data = read_dataset(save(f"user,item,rating\nu1,p1,1\nu2,p2,2\n{footer}\n"))
    assert pairs(data) == "u1>p1 u2>p2" and "skipped the last" in data.describe()


def test_a_last_row_with_real_ids_is_no_footer(save):
    assert pairs(read_dataset(save("user,item\nann,up\nsum,Total\n"))) == "ann>up sum>Total"


@pytest.mark.parametrize("returned", ["(2)", "2-"])
def test_an_accountants_minus_is_a_return(save, returned):
    data = read_dataset(save(f"user,item,quantity\nu1,p1,1\nu2,p2,{returned}\n"))
    assert (data.ratings["rating"].tolist(), data.read.refusals) == ([1, 0], 1)


def test_empty_id_columns_point_to_those_that_are_filled(save):
    rows = "".join(f",1.{n}0,,Tea {n},1,5\n" for n in range(30))
    log = save("user_id,user_pseudo_id,Lineitem sku,Lineitem name,quantity,price\n" + rows)
    with pytest.raises(DanserError, match=r"example: --columns=user=2,item=4$"):
        read_dataset(log)
    assert pairs(read_dataset(log, None, ReadOptions("user=2,item=4"))).startswith("1.00>Tea 0")


def test_a_user_0_who_stands_for_all_guests_is_pointed_out():
    read_dataset(pd.DataFrame({"customer_id": [0] * 4 + list(range(1, 37)), "sku": range(40)}))
    with pytest.warns(UserWarning, match="the user '0' has 30 rows"):
        read_dataset(pd.DataFrame({"customer_id": [0] * 30 + list(range(1, 31)), "sku": range(60)}))
