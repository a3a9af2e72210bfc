"""The words that headers and dates use, in the languages of the usual sources."""

from __future__ import annotations

import re
import unicodedata
from enum import IntEnum

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTH_NUMBERS = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in (3, 4, 5, None)
    if name[:length] != "jui"  # juin or juillet
}
_WEEKDAYS = (
    "monday tuesday wednesday thursday friday saturday sunday "
    "montag dienstag mittwoch donnerstag freitag samstag sonntag "
    "lundi mardi mercredi jeudi vendredi samedi dimanche "
    "lunes martes miercoles jueves viernes sabado domingo"
)
WEEKDAYS = {name[:length] for name in _WEEKDAYS.split() for length in (2, 3, 4, 5, None)}

_TIME = re.compile(
    r"((observation|obs|trade|trading|as of|effective|value|open|unix|local|gmt) )?"
    r"(dates?|date ?time|time ?stamp|time|time period|period|day|week|month|quarter|year|unix"
    r"|datum|zeit|tag|monat|jahr|fecha|data|jour|tarih|t|dt|ds|caldt|yyyymm(dd)?"
    r"|日付|日期|날짜|일자|дата)( utc)?"
)


class Field(IntEnum):
    """What a column's name says it holds. Of several prices, the lowest is preferred."""

    ADJUSTED = 0
    CLOSE = 1
    PRICE = 2
    UNKNOWN = 3
    OTHER_PRICE = 4
    RETURN = 5
    AUXILIARY = 6


_ADJUSTED = (
    r"(?:(?:(?:split|dividend|div|and) )*(?:adj|adjusted)"
    r"|bereinigter?|ajustee?|ajustado|aggiustata|rettificata)"
)
_CLOSE = (
    r"(?:close last|close|closing|schluss|schlusskurs|cloture|cierre|chiusura|fechamento|slotkoers"
    r"|zamkniecie|終値|收盘价?|종가)(?: price)?"
)
# Yahoo's table, when copied from its page, has these explanations in its header.
_TOOLTIP = re.compile(r" (adjusted )?close price adjusted for .*")
# The first pattern that matches decides.
_FIELDS = [
    (field, re.compile(rf"\b(?:{pattern})\b"))
    for field, pattern in (
        (
            Field.AUXILIARY,
            rf"(?:{_ADJUSTED} )?(?:volumen?|vol|umsatz|turnover|dividends?|stock splits"
            r"|capital gains|open ?int(?:erest)?|flags?|market cap)",
        ),
        (Field.RETURN, r"(?:log |daily |pct )?(?:(?<!total )returns?|ret|change|chg|rendite)"),
        (
            Field.OTHER_PRICE,
            rf"(?:{_ADJUSTED} )?(?:open|opening|high|low|prev(?:ious)? close|eroffnung|hoch|tief)"
            r"(?: price)?",
        ),
        (
            Field.ADJUSTED,
            rf"{_ADJUSTED} (?:{_CLOSE}|price)|{_CLOSE} {_ADJUSTED}|adjclose|adjusted"
            r"|調整後終値|[前后]?复权收盘价?|수정 ?종가",
        ),
        (Field.CLOSE, _CLOSE),
        (
            Field.PRICE,
            r"(?:px last|last|settle|settlement)(?: price)?|price|obs value|kurs|preis|zuletzt"
            r"|prix|cours|dernier|precio|ultimo|prezzo|preco|koers|laatste|simdi|цена|prc|nav",
        ),
    )
]


def fold(text: str) -> str:
    """Lower case, without the accents of Latin letters."""
    if not text.isascii():
        text = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))
        text = unicodedata.normalize("NFC", text)
    return text.casefold()


def words_of(name: str) -> str:
    """A name as plain words: `adj close` for `Adj. Close*`, `adjClose` and `<ADJ_CLOSE>`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|^\d\. ", " ", name)
    return " ".join(re.findall(r"[^\W_]+", fold(spaced)))


def month_number(word: str) -> int | None:
    """The number of the month that a folded word names or abbreviates."""
    return _MONTH_NUMBERS.get(word)


def names_time(name: str) -> bool:
    """Whether a header cell is the name of a time column."""
    if name in ("T", "DT", "DS"):  # tickers
        return False
    return _TIME.fullmatch(words_of(re.sub(r"\(.*\)", "", name))) is not None


def field_of(name: str) -> tuple[Field, str]:
    """What a column holds, and the rest of its name, which says whose series it is."""
    words = _TOOLTIP.sub("", words_of(name))
    for field, pattern in _FIELDS:
        if pattern.search(words):
            return field, " ".join(pattern.sub("", words, count=1).split())
    return Field.UNKNOWN, words
