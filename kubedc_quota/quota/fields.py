"""The scalar types of the file formats.

Files reach the models as text, with none of YAML's guesses applied, so each type decides here what its text means.
"""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, PlainValidator, WithJsonSchema, model_validator
from pydantic.alias_generators import to_camel

from kubedc_quota.errors import quote
from kubedc_quota.quota.quantity import GI, MI, MILLI, Quantity, QuantitySyntaxError

MAX_COUNT = 2**31 - 1
MAX_PRICE = 10**12

_NUMBER = re.compile(r"[+-]?(\d{1,30}(\.\d{0,30})?|\.\d{1,30})([eE][+-]?\d{1,2})?", re.ASCII)
_DNS_LABEL = re.compile(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?")
_LABEL_VALUE = re.compile(r"[A-Za-z0-9]([A-Za-z0-9._-]{0,61}[A-Za-z0-9])?")
_RESOURCE_NAME = re.compile(r"([a-z0-9][a-z0-9.-]{0,252}/)?[A-Za-z0-9]([A-Za-z0-9._-]{0,61}[A-Za-z0-9])?")
_DATES = [
    re.compile(pattern + r"(?!\d)", re.ASCII)
    for pattern in (
        r"(?P<year>\d{4})[/.-](?P<month>\d\d?)[/.-](?P<day>\d\d?)",
        r"(?P<day>\d\d?)[ -](?P<month>[A-Za-z]{3,9})[ -](?P<year>\d{4})",
        r"(?P<month>[A-Za-z]{3,9}) (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]
_MONTHS = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
QUANTITY_SCHEMA = {
    "type": ["string", "number"],
    "pattern": r"^\+?([0-9]+\.?[0-9]*|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][+-]?[0-9]+)?$",
    "minimum": 0,
}
_NUMBER_SCHEMA = {"type": ["number", "string"], "pattern": r"^[0-9]*\.?[0-9]+$", "minimum": 0}


class Model(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _drop_empty_keys(cls, data: Any) -> Any:
        if isinstance(data, dict) and None in data.values():
            optional = {field.alias for field in cls.model_fields.values()} - set(cls.never_empty())
            return {key: value for key, value in data.items() if value is not None or key not in optional}
        return data

    @classmethod
    def never_empty(cls) -> tuple[str, ...]:
        """The keys for which an empty value is not replaced by the default.

        An empty value may come from a truncated file, and for these keys a silent default would do too much harm.
        """
        return ()


def text_of(value: object) -> str:
    if value is None:
        raise ValueError("has no value. Give it one.")
    if isinstance(value, dict | list):
        found = "mapping" if isinstance(value, dict) else "list"
        raise ValueError(f"must be a single value, not a {found}. Check the indentation, or put the text in quotes.")
    return str(value).strip()


def parse_number(value: object) -> Decimal:
    text = text_of(value)
    if not _NUMBER.fullmatch(text):
        fix = _separator_hint(text) or "Write up to 30 digits with no separators, such as 1200 or 1.5."
        raise ValueError(f"{quote(text)} is not a number. {fix}")
    number = Decimal(text)
    if number < 0:
        raise ValueError(f"{text} is negative. Use 0 or more.")
    return abs(number)


def _separator_hint(text: str) -> str | None:
    """A suggested fix if the text is a number with thousands separators or a decimal comma."""
    if re.fullmatch(r"\d{1,3}([,.'_\s]\d{3}){1,6}[A-Za-z]{0,2}", text, re.ASCII):
        return f"Write it with no separators: did you mean {quote(re.sub(r'[^0-9A-Za-z]', '', text))}?"
    if re.fullmatch(r"\d{1,9},\d{1,2}[A-Za-z]{0,2}", text):
        return f"Write decimals with a dot: did you mean {quote(text.replace(',', '.'))}?"
    return None


def parse_count(value: object) -> int:
    number = parse_number(value)
    if number > MAX_COUNT:
        raise ValueError(f"{text_of(value)} is too large. Use at most {MAX_COUNT}.")
    if number != int(number):
        fix = _separator_hint(text_of(value)) or f"Use {int(number)} or {int(number) + 1}."
        raise ValueError(f"{text_of(value)} is not a whole number. {fix}")
    return int(number)


def _count_of(unit: str, factors: Mapping[str, Fraction | int]) -> Callable[[object], int]:
    """A parser for a plain number in a fixed unit.

    For a value in another unit, the error suggests the right number, which is the value times one of `factors`. The
    factor's key is the first letter of the suffix. With no suffix, the key is "." for a fraction, and "b" (bytes) for
    a number that is too large.
    """

    def parse(value: object) -> int:
        try:
            return parse_count(value)
        except ValueError as error:
            text = text_of(value)
            match = re.fullmatch(r"(\d{1,20}(?:\.\d{1,9})?) ?([A-Za-z%]{0,10})", text, re.ASCII)
            if not match or _separator_hint(match[1]):
                raise ValueError(f"{error} It counts {unit}.") from None
        number, suffix = match.groups()
        factor = factors.get(suffix[:1].lower() or ("." if "." in text else "b"))
        fix = f"Write {max(1, round(Fraction(number) * factor))}." if factor else "Write a whole number."
        raise ValueError(f"counts {unit}, as a whole number with no unit, so {quote(text)} cannot be read. {fix}")

    return parse


def _sizes_in(unit: int, fraction: int) -> dict[str, Fraction]:
    """The `factors` for a count of `unit` bytes. A fraction with no suffix is taken to count `fraction` bytes."""
    sizes = {"b": 1, "k": 1024, "m": MI, "g": GI, "t": 1024 * GI, ".": fraction}
    return {letter: Fraction(size, unit) for letter, size in sizes.items()}


def parse_ratio(value: object) -> Fraction:
    ratio = Fraction(parse_number(value))
    if not 0 < ratio <= 1000:
        raise ValueError("must be above 0 and at most 1000. Use 1 for limits that equal the requests.")
    return ratio


def parse_price(value: object) -> Decimal:
    price = parse_number(value)
    if price > MAX_PRICE or price != round(price, 6):
        raise ValueError(f"{text_of(value)} is out of range. Use at most 10^12, with up to 6 decimal places.")
    return price


def parse_flag(value: object) -> bool:
    text = text_of(value)
    if text.lower() not in _FLAGS:
        raise ValueError(f"{quote(text)} is not a boolean. Use true or false.")
    return _FLAGS[text.lower()]


def parse_quantity(value: object, *, binary: bool = False, hint: str = "Write it like 10 or 1k.") -> Quantity:
    text = text_of(value)
    try:
        quantity = Quantity.parse(text, binary=binary)
    except QuantitySyntaxError as error:
        raise ValueError(f"{error} {_separator_hint(text) or hint}") from None
    if quantity.value < 0:
        raise ValueError(f"{text} is negative. Use 0 or more.")
    return quantity


def parse_cpu(value: object) -> Quantity:
    text = text_of(value)
    quantity = parse_quantity(text, hint='Write cores, like "2", or millicores, like "500m".')
    if match := re.fullmatch(r"([\d.]+)([KMGTPE]i|[MGTPE])", text):
        meant = match[1] + ("m" if match[2].startswith("M") else "")
        raise ValueError(f"{quote(text)} is not an amount of CPU. Did you mean {quote(meant)}?")
    if quantity.value % MILLI:
        raise ValueError(f"{quote(text)} is finer than a millicore. {_separator_hint(text) or 'Use a multiple of 1m.'}")
    return quantity


def parse_bytes(value: object) -> Quantity:
    text = text_of(value)
    match = re.fullmatch(r"([\d.]+)\s*([KMGTPE])i?B?", text, re.IGNORECASE)
    hint = f"Did you mean {quote(f'{match[1]}{match[2].upper()}i')}?" if match else 'Write it like "512Mi" or "8Gi".'
    quantity = parse_quantity(text, binary=True, hint=hint)
    if text.endswith(("m", "u", "n")):
        raise ValueError(f"{quote(text)} counts fractions of a byte. {hint}")
    return quantity.rounded_down(1)


def parse_allowance(value: object, name: str = "") -> Quantity:
    """A size that is 0 or at least 1Mi.

    `name` is the field's name, which decides the unit that an error suggests: storage is never meant in Mi.
    """
    quantity = parse_bytes(value)
    if 0 < quantity.value < MI:
        text = text_of(value)
        unit = "Gi" if quantity.value < 128 or name.lower().endswith("storage") else "Mi"
        meant = quote(text + unit) if text.isdigit() else '"8Gi"'
        raise ValueError(
            f"{quote(text)} is {quantity.value} bytes, which rounds down to 0Mi. Add a unit, as in {meant}."
        )
    return quantity


def parse_time(value: object) -> datetime:
    text = text_of(value)
    if re.match(r"\d\d?[/.-]\d\d?[/.-]\d{2,4}\b", _with_iso_date(text[:100])):
        raise ValueError(f"{quote(text)} may have the day or the month first. Write it in ISO 8601, like 2026-03-01.")
    # YAML, Go and databases put a space before the zone's offset, or write the zone's name.
    iso = re.sub(r"(?<=\d) (?=[+-]\d)", "", _with_iso_date(text[:100]).upper())
    iso = re.sub(r"(\+0000)? ?(UTC|GMT|Z)$", "Z", iso)
    try:
        moment = datetime.fromisoformat(iso)
    except ValueError:
        raise ValueError(f"{quote(text)} is not an ISO 8601 time. Write it like 2026-03-01T09:00:00Z.") from None
    if not 1970 <= moment.year <= 9000:
        raise ValueError(f"{quote(text)} is out of range. Use a year from 1970 to 9000.")
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


def _with_iso_date(text: str) -> str:
    """Rewrites a date at the start of the text in ISO 8601, if its spelling is unambiguous."""
    if found := re.match(r"(\d\d?)[/.-](\d\d?)[/.-](\d{4})(?!\d)", text, re.ASCII):
        low, high = sorted(map(int, found.groups()[:2]))
        if high > len(_MONTHS) or low == high:
            return f"{found[3]}-{low:02}-{high:02}{text[found.end() :]}"
    for pattern in _DATES:
        if found := pattern.match(text):
            written = found["month"].lower()
            month = next((str(number) for number, name in enumerate(_MONTHS, 1) if name.startswith(written)), written)
            return f"{found['year']}-{month:0>2}-{found['day']:0>2}{text[found.end() :]}"
    return text


def parse_end(value: object) -> datetime:
    """A date alone means the end of that day, in UTC."""
    moment = parse_time(value)
    with suppress(ValueError):
        date.fromisoformat(_with_iso_date(text_of(value)))
        return moment + timedelta(days=1)
    return moment


def format_end(moment: datetime) -> str:
    """An end time as a phrase for a sentence. Midnight is shown as the end of the day before, as a file writes it."""
    if moment.time() == time():
        return f"at the end of {moment.date() - timedelta(days=1)}"
    return f"at {format_time(moment)}"


def format_start(moment: datetime) -> str:
    """A start time as a file writes it: a date alone for midnight."""
    return str(moment.date()) if moment.time() == time() else format_time(moment)


def format_time(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="seconds").replace("+00:00", "Z")


def format_number(number: Fraction | Decimal) -> str:
    if isinstance(number, Fraction):
        number = Decimal(number.numerator) / number.denominator
    return f"{number.normalize():f}"


def _pattern_parser(pattern: re.Pattern[str], noun: str, fix: str) -> Callable[[object], str]:
    def parse(value: object) -> str:
        text = text_of(value)
        if not pattern.fullmatch(text) or (isinstance(value, str) and text != value):
            raise ValueError(f"{quote(value)} is not a valid {noun}. {fix}")
        return text

    return parse


parse_name = _pattern_parser(
    _DNS_LABEL, "name", "Use up to 63 lower-case letters, digits and hyphens, with a letter or digit at each end."
)
parse_id = _pattern_parser(
    _LABEL_VALUE, "id", "Use up to 63 letters, digits, '-', '_' and '.', with a letter or digit at each end."
)
parse_resource_name = _pattern_parser(
    _RESOURCE_NAME, "quota key", "Use a key such as requests.cpu or count/jobs.batch."
)


def _currency(value: object) -> str:
    text = text_of(value)
    if not re.fullmatch(r"[A-Za-z]{3}", text):
        raise ValueError(f"{quote(text)} is not a currency. Use a three-letter code such as EUR.")
    return text.upper()


def _text_schema(pattern: re.Pattern[str]) -> WithJsonSchema:
    return WithJsonSchema({"type": "string", "pattern": f"^{pattern.pattern}$"})


Text = Annotated[str, PlainValidator(text_of), WithJsonSchema({"type": ["string", "number"]})]
Name = Annotated[str, PlainValidator(parse_name), _text_schema(_DNS_LABEL)]
Id = Annotated[str, PlainValidator(parse_id), _text_schema(_LABEL_VALUE)]
Currency = Annotated[str, PlainValidator(_currency), _text_schema(re.compile("[A-Za-z]{3}"))]
Flag = Annotated[bool, PlainValidator(parse_flag), WithJsonSchema({"type": "boolean"})]
_WHOLE = WithJsonSchema({"type": ["integer", "string"], "pattern": "^[0-9]+$", "minimum": 0, "maximum": MAX_COUNT})
Count = Annotated[int, PlainValidator(parse_count), _WHOLE]
Millicores = Annotated[int, PlainValidator(_count_of("millicores", {"m": 1, ".": 1000, "c": 1000})), _WHOLE]
Mebibytes = Annotated[int, PlainValidator(_count_of("Mi", _sizes_in(MI, fraction=GI))), _WHOLE]
Gibibytes = Annotated[int, PlainValidator(_count_of("Gi", _sizes_in(GI, fraction=GI))), _WHOLE]
Percent = Annotated[int, PlainValidator(_count_of("percent", {"%": 1, ".": 100})), _WHOLE]
RATIO_SCHEMA = {**_NUMBER_SCHEMA, "exclusiveMinimum": 0}
Ratio = Annotated[Fraction, PlainValidator(parse_ratio), WithJsonSchema(RATIO_SCHEMA)]
Price = Annotated[Decimal, PlainValidator(parse_price), WithJsonSchema(_NUMBER_SCHEMA)]
Cpu = Annotated[Quantity, PlainValidator(parse_cpu), WithJsonSchema(QUANTITY_SCHEMA)]
Bytes = Annotated[Quantity, PlainValidator(parse_bytes), WithJsonSchema(QUANTITY_SCHEMA)]
Allowance = Annotated[
    Quantity,
    PlainValidator(lambda value, info: parse_allowance(value, info.field_name or "")),
    WithJsonSchema(QUANTITY_SCHEMA),
]
Time = Annotated[datetime, PlainValidator(parse_time), WithJsonSchema({"type": "string"})]
End = Annotated[datetime, PlainValidator(parse_end), WithJsonSchema({"type": "string"})]
