"""Numbers as a catalogue writes them: with a currency, and with either decimal mark."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from danser_tf.reading import cells
from danser_tf.reading.literals import parsed

# ISO 4217. The second list also spells words and names, as in "AMD 5600" and "TOP 10".
_CODES = """AED AFN ANG AOA ARS AUD AWG AZN BBD BDT BGN BHD BIF BMD BND BRL BSD BTN BWP BYN BZD CAD
    CDF CHF CLP CNY COP CRC CVE CZK DJF DKK DOP DZD EGP ERN ETB EUR FJD FKP GBP GHS GIP GMD GNF GTQ
    GYD HKD HNL HRK HTG HUF IDR ILS INR IQD IRR ISK JMD JOD JPY KES KGS KHR KMF KPW KRW KWD KYD KZT
    LAK LBP LKR LRD LSL LYD MDL MGA MKD MMK MNT MRU MUR MVR MWK MXN MYR MZN NAD NGN NIO NOK NPR NZD
    OMR PAB PGK PKR PLN PYG QAR RMB RON RSD RUB RWF SAR SBD SCR SDG SEK SGD SHP SLE SRD SSP STN SYP
    SZL THB TJS TMT TND TTD TWD TZS UAH UGX USD UYU UZS VES VND VUV WST XAF XCD XOF XPF YER ZAR ZMW
    ZWL"""
_WORD_CODES = (
    "ALL AMD BAM BOB CUP GEL MAD MOP PEN PHP SOS TOP TRY FT FR KR RS RP RM R TL LEI S/ KSH DH DHS"
)
_LOCAL_NAMES = "ZŁ KČ РУБ ГРН ЛВ \N{CYRILLIC CAPITAL LETTER ER} 円 元 원 EURO EUROS DOLLAR DOLLARS"
_SURE = {*_CODES.split(), *_LOCAL_NAMES.split()}
_UNSURE = set(_WORD_CODES.split())
_SIGN = "[$¢£¥฿\u20a0-\u20c0￥]"
_UNIT = rf"[A-Z]{{0,3}} ?{_SIGN}|[^\W\d_]{{1,7}}\.?|S/\.?"
_AMOUNT = re.compile(
    rf"(?P<minus>[-\u2212]?)\s*(?P<before>{_UNIT})?\s*(?P<number>[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*?)([.,]-+)?"
    rf"\s*(?P<after>{_UNIT}|%)?"
)
# What a shop writes around a price, as in "from $5", "$5 - $9", "$5/ea" and "5,00 €*".
_DISPLAYED = re.compile(
    r"(?i)(?:(?:from|ab|desde|dès) )?(?P<price>.*?\d.*?)"
    r"(?: ?(?:[-\u2013]|to) ?(?P<highest>\D{0,4}\d.*?))?(?: ?\*| ?/ ?[^\W\d]+\.?| each)?"
)
_FREE = re.compile(r"(?i)free( to (play|use))?!?|gratis|gratuit|kostenlos")
# The codes that a sign may stand for, so that "$5" beside "6 USD" is one currency.
_CODES_OF = {
    "$": "USD CAD AUD NZD MXN SGD HKD ARS CLP COP TWD DOLLAR DOLLARS",
    "US$": "USD",
    "R$": "BRL",
    "€": "EUR EURO EUROS",
    "£": "GBP",
    "¥": "JPY CNY RMB 円 元",
    "₹": "INR RS",
    "₩": "KRW",
    "₽": "RUB РУБ \N{CYRILLIC CAPITAL LETTER ER}",
    "₺": "TRY TL",
    "ZŁ": "PLN",
    "KČ": "CZK",
    "KR": "SEK NOK DKK ISK",
}
LONGEST_AMOUNT = 40  # characters
MONEY_NAME = re.compile(
    r".*(price|cost|amount|fee|msrp|rrp|salary|income|budget|preis|prix|precio|preço|prezzo|prijs"
    r"|cena|fiyat|harga)(?!.*(range|band|bracket|tier)).*"
)
PRICE_NAME = re.compile(r".*(price|msrp|preis|prix|precio|preço|prezzo|prijs)(usd|eur|gbp)?")


class Marks(NamedTuple):
    """What a table says about its decimal mark, apart from the cells of the column being read."""

    stated: str | None  # by a flag
    shown: str | None  # by the table's columns of numbers, today or in training
    semicolons: bool  # whether those separate its cells, as is usual beside decimal commas
    other_form: bool  # whether that was otherwise in training
    sheet: bool  # whether it is a workbook, whose numbers are read out with a point


def read(
    filled: pd.Series, marks: Marks, decided: dict[str, Any], doubt: Callable[[str], None]
) -> np.ndarray:
    """Return a column's numbers, with NaN for a cell that holds none.

    The decimal mark and the currency are looked up in `decided`, and are added to it once the
    cells show them. The mark matters only to a cell with two readings, such as `1.299`.
    """
    if is_numeric_dtype(filled):
        return filled.to_numpy(float).copy()
    filled = pd.Series([of_object(cell) for cell in filled], filled.index, object)
    codes, distinct = pd.factorize(filled.astype(str))
    parts = [split(cell) for cell in distinct]
    numbers, currencies = [part[0] for part in parts], np.array([p[1] for p in parts], object)
    _check_currency(currencies[codes], decided, doubt)
    if marks.stated:
        found = _values(numbers, marks.stated)
    else:
        point = _values(numbers, "point")
        comma = _values(numbers, "comma") if re.search("[.,]", "".join(numbers)) else point
        written = np.zeros(len(numbers), bool)
        written[codes[np.array([isinstance(cell, str) for cell in filled], bool)]] = not marks.sheet
        twofold = written & np.isfinite(point) & np.isfinite(comma) & (point != comma)
        unclear = distinct[twofold].tolist()
        texts = [number for number, is_text in zip(numbers, written, strict=True) if is_text]
        if _mark(shown_mark(texts), unclear, marks, decided, doubt) == "comma":
            point[twofold] = comma[twofold]
        found = np.where(np.isnan(point), comma, point)
    found = found[codes]
    # The 1.299 of a JSON file is a number already, whatever the text beside it looks like.
    exact = np.array([type(cell) is float for cell in filled], bool)
    found[exact] = filled.to_numpy(object)[exact]
    return found


def split(cell: str, money: bool = True) -> tuple[str, str]:
    """Return a cell without its currency or per cent sign, and the currency, which may be empty.

    A code that is also a word counts only in a column that is known to hold `money`. So do "Free",
    which is 0, and a range of prices, which is its lowest.
    """
    cell = cell.strip()
    if len(cell) > LONGEST_AMOUNT:
        return cell, ""
    number, currency = _split_amount(cell, money)
    if currency or not money or cell.replace(".", "").isdecimal():
        return number, currency
    if _FREE.fullmatch(cell):
        return "0", ""
    if shown := _DISPLAYED.fullmatch(cell):
        lowest, currency = _split_amount(shown["price"], money)
        currency = currency or _split_amount(shown["highest"] or "", money)[1]
        if currency:
            return lowest, currency
    return number, ""


def _split_amount(cell: str, money: bool) -> tuple[str, str]:
    amount = _AMOUNT.fullmatch(cell)
    if not amount:
        return cell, ""
    written = (amount["before"], amount["after"])
    units = [unit.upper().replace(" ", "").rstrip(".") for unit in written if unit and unit != "%"]
    if not all(u in _SURE or re.search(_SIGN, u) or (money and u in _UNSURE) for u in units):
        return cell, ""
    units = [re.sub(f"(?<=[A-Z]{{3}}){_SIGN}", "", unit) for unit in units]  # as in "GBP £5"
    number = amount["minus"] + amount["number"].replace("\u2019", "'")
    return number, max(units, key=len, default="")


def distinct_currencies(currencies: Iterable[str]) -> list[str]:
    """Return these currencies in order, less each sign whose code is among them."""
    found = [currency for currency in dict.fromkeys(currencies) if currency]
    return [one for one in found if not set(_CODES_OF.get(one, "").split()) & set(found)]


def mixed(currencies: list[str]) -> str:
    """Return the warning on a column with these currencies, to follow the column's name."""
    return (
        f"mixes the currencies {', '.join(currencies[:5])}. Amounts are compared as they stand, so "
        "convert them to one"
    )


def shown_mark(numbers: Iterable[str]) -> str | None:
    """Return the decimal mark that most of these numbers show, or None if none shows one.

    `6,50` and `3.5` show theirs. `8` has none, and `1.299` can be read with either.
    """
    votes = Counter[str]()
    for text in numbers:
        if "." in text or "," in text:
            point, comma = cells.number(text, "point"), cells.number(text, "comma")
            if np.isnan(point) and np.isfinite(comma):
                votes["comma"] += 1
            elif point == comma or (np.isnan(comma) and np.isfinite(point)):
                votes["point"] += 1
    return max(votes, key=lambda mark: (votes[mark], mark), default=None)


def is_amount(cell: Any, money: bool) -> bool:
    """Whether a cell is a number, with or without a currency."""
    return cells.is_number(split(str(of_object(cell)), money)[0])


def of_object(cell: Any) -> Any:
    """Return `5.5 USD` for `{"amount": 5.5, "currency": "USD"}`, and any other cell as it is."""
    record = parsed(cell)
    if not isinstance(record, dict) or len(record) != 2:
        return cell
    values = {re.sub("_?code", "", str(key).lower()): value for key, value in record.items()}
    amount = values.get("amount", values.get("value"))
    return cell if amount is None or "currency" not in values else f"{amount} {values['currency']}"


def _values(numbers: list[str], mark: str) -> np.ndarray:
    return np.array([cells.number(text, mark) for text in numbers], float)


def _mark(
    shown: str | None,
    unclear: list[str],
    marks: Marks,
    decided: dict[str, Any],
    doubt: Callable[[str], None],
) -> str | None:
    """Settle a column's decimal mark, and warn if its `unclear` cells rest on a guess."""
    if "decimal" in decided:
        sure = shown == decided["decimal"] or not (shown or marks.other_form)
    elif shown:
        decided["decimal"], sure = shown, True
    elif not unclear:
        return None
    elif marks.semicolons:
        guess = "comma" if "," in "".join(unclear) else "point"
        decided["decimal"], sure = marks.shown or guess, bool(marks.shown)
    else:  # hardly any price has three decimals
        priced = any("." in cell and split(cell)[1] for cell in unclear)
        decided["decimal"], sure = "point", marks.shown != "comma" and not priced
    if unclear and not sure:
        value = cells.number(split(unclear[0])[0], decided["decimal"])
        doubt(
            f"holds {unclear[0]!r}, which is read as {value:g}. Pass --decimal=point or "
            "--decimal=comma to settle it"
        )
    return str(decided["decimal"])


def _check_currency(
    currencies: np.ndarray, decided: dict[str, Any], doubt: Callable[[str], None]
) -> None:
    """Warn if the cells have several currencies, or another than in training."""
    commonest_first = [one for one, _ in Counter(filter(None, currencies)).most_common()]
    if not commonest_first:
        return
    usual = decided.setdefault("currency", distinct_currencies(commonest_first)[0])
    if len(found := distinct_currencies([usual, *commonest_first])) > 1:
        doubt(mixed(found))
