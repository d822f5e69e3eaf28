"""Numbers as people write them: 1.234,5 and (12.50) and $1,200 and 45 %."""

import re
import unicodedata
from decimal import Decimal
from typing import NamedTuple

_CURRENCY = r"(?:US|R|A|C)?[$€£¥₹₩₽]"
_NUMBER = re.compile(
    rf"(?P<sign>[+-]?) ?(?P<currency>{_CURRENCY})? ?(?P<inner_sign>-?)"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?\.?)(?P<exponent>[eE][+-]?[0-9]+)?(?P<after>-?)"
    rf"(?P<unit> ?(?:%|‰|°[CF]?|{_CURRENCY})| [^\W\d][\w/]{{0,9}}"
    r"|[kcm]m|[km]g|ms|ml|lbs?|kWh?|[kMGT]B)?"
)
_WITH_MARK = {
    ".": re.compile(
        r"([0-9]*|[1-9][0-9]{0,2}(?:[, '][0-9]{3})+|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3})"
        r"(?:\.([0-9]*))?"
    ),
    ",": re.compile(r"([0-9]*|[1-9][0-9]{0,2}(?:[. '][0-9]{3})+)(?:,([0-9]+))?"),
}
_TYPOGRAPHY = str.maketrans("−–’", "--'")
_NO_GROUPING = str.maketrans("", "", "., '")
_LONGEST = 400
_POWERS = {"k": 3, "K": 3, "M": 6, "mn": 6, "B": 9, "bn": 9, "T": 12}
_SCALED = re.compile(rf"([^eE]*[0-9])({'|'.join(_POWERS)})(\)?)")


class Number(NamedTuple):
    """`readings` has the plain spelling for each decimal mark under which the text is a number."""

    readings: dict[str, str]
    unit: str

    @property
    def is_ambiguous(self) -> bool:
        return len(set(self.readings.values())) > 1


def parse_scaled(text: str) -> Number | None:
    """Do as `parse_number` does, where a letter may stand for thousands, millions and so on.

    >>> parse_scaled("$1.40M")
    Number(readings={'.': '1400000'}, unit='$')
    """
    if not (match := _SCALED.fullmatch(text)):
        return parse_number(text)
    if not (number := parse_number(match[1] + match[3])):
        return None
    power = _POWERS[match[2]]
    scaled = {mark: f"{Decimal(each).scaleb(power):f}" for mark, each in number.readings.items()}
    return Number(scaled, number.unit)


def parse_number(text: str) -> Number | None:
    """Return the ways to read `text` as a number, if there are any.

    >>> parse_number("(1.234,50 €)")
    Number(readings={',': '-1234.50'}, unit='€')
    >>> parse_number("1,234").readings
    {'.': '1234', ',': '1.234'}
    """
    if len(text) > _LONGEST:
        return None
    if not text.isascii():
        if any(unicodedata.category(each) == "No" for each in text.partition(" ")[0]):
            return None  # Folding would turn 10² into 102.
        text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)
    bracketed = text.startswith("(") and text.endswith(")")
    match = _NUMBER.fullmatch(text[1:-1] if bracketed else text)
    if match is None:
        return None
    signs = match["sign"] + match["inner_sign"] + match["after"] + "-" * bracketed
    if len(signs) > 1:
        return None
    readings = {}
    for mark, pattern in _WITH_MARK.items():
        if parts := pattern.fullmatch(match["digits"]):
            whole = parts[1].translate(_NO_GROUPING) or "0"
            fraction = f".{parts[2]}" if parts[2] else ""
            readings[mark] = signs.strip("+") + whole + fraction + (match["exponent"] or "")
    unit = (match["currency"] or "") + (match["unit"] or "").strip()
    return Number(readings, unit) if readings else None
