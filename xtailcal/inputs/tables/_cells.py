"""Cells as numbers, dates, lead times or labels. What could be read two ways is refused."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from xtailcal._errors import InputError, option
from xtailcal._types import Array
from xtailcal.cf.labels import label_text
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import SECONDS
from xtailcal.cf.times import iso_dates

MISSING_TEXTS = [
    *("", "NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "-nan", "null", "NULL", "None", "<NA>"),
    *("#N/A", "#DIV/0!", "#VALUE!", "-", "--", "---", ".", "?", "M", "MM", "missing", "NaT"),
    *("*", "**", "***", "****", "/", "//", "///", "////"),
]
_MISSING_MARKS = {text.casefold() for text in MISSING_TEXTS}
_NUMBER = r"[-+\N{MINUS SIGN}]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?"
# A quality flag after a number, as in 0.12G or 5.3*. Other small letters could be units.
_FLAG = r" ?(?:[A-Z]{1,2}|[*#?!]{1,2}|[se])"
# Rain too slight to measure: a T, or less than a bound of at most 1.
_TRACE = r"[Tt](?:[Rr](?:ace|ACE)?)?|< ?(?:0?[.,]\d+|1(?:[.,]0*)?)"
_DATE = r"\d{4}-\d\d-\d\d.*|\d\d?[./]\d\d?[./]\d{4}.*"
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}

_LONGEST_LEAD_SECONDS = 200 * 365 * 86400
# A spreadsheet's day numbers of 1941 and 2091.
_SPREADSHEET_DAYS = (15_000, 70_000)

_CLOCK_AND_ZONE = r"^(.*?\d:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?+) ?([A-Za-z+-].*)$"
_DAY_AND_MONTH = r"(\d\d?)[./-] ?(\d\d?)[./-] ?(\d\d(?:\d\d)?)\b(.*)"


def _by_distinct(column: pd.Series, read: Callable[[pd.Series], pd.Series], what: str) -> Array:
    """`read` each distinct text once, and refuse the first that gives nothing."""
    codes, distinct = pd.factorize(column)
    texts = pd.Series([_text(x) for x in distinct], dtype=object, name=column.name)
    is_missing = texts.str.casefold().isin(_MISSING_MARKS)
    values = read(texts[~is_missing]) if not is_missing.all() else pd.Series([], dtype=float)
    if values.isna().any():
        wrong = values.index[values.isna()][0]
        raise InputError(
            f"Cannot read '{texts[wrong]}' in row {np.argmax(codes == wrong) + 1} of the column "
            f"'{column.name}' as {what}: correct it, or leave the cell empty."
        )
    return values.reindex(range(len(texts) + 1)).to_numpy()[codes]


def _text(cell: object) -> str:
    is_whole = isinstance(cell, float) and cell.is_integer()
    text = label_text(int(cell) if is_whole else cell)  # type: ignore[call-overload]
    return unicodedata.normalize("NFC", text).strip()


def is_missing_mark(text: str) -> bool:
    """Whether a cell says that it has no value."""
    return text.casefold() in _MISSING_MARKS


def is_number_or_date(text: str) -> bool:
    """Whether a cell looks like data, and not like a name."""
    return re.fullmatch(rf"{_NUMBER}|\d*[.,]\d+{_FLAG}|{_DATE}", text) is not None


def holds_numbers(column: pd.Series) -> bool:
    """Whether most cells are numbers. Whole numbers with letters, such as 12A, are labels."""
    if pd.api.types.is_numeric_dtype(column):
        return True
    texts = column.dropna().iloc[:100].astype(str).str.strip()
    pattern = re.compile(rf"{_NUMBER}|-?\d*[.,]\d+ ?[^\d\s]{{1,4}}|<.*\d")
    texts = [text for text in texts if not re.fullmatch(_TRACE, text) or text[0] == "<"]
    return 2 * sum(bool(pattern.fullmatch(text)) for text in texts) > len(texts)


def holds_date_texts(column: pd.Series) -> bool:
    """Whether the first cells are all dates, written out or as stamps of eight to twelve digits."""
    stamp = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d(?:[0-5]\d)?)?"
    cells = column.iloc[:100].dropna()
    return len(cells) > 0 and all(re.fullmatch(f"{_DATE}|{stamp}", _text(x)) for x in cells)


def decimal_mark(columns: Iterable[Iterable[str]]) -> str:
    """The decimal mark that the cells of these columns show beyond doubt, or an empty text.

    1.250 could be a decimal or thousands. Beside 980 it is thousands, as a program that writes 980
    without decimals would write 1.25.
    """
    numbers = [[x for x in column if re.fullmatch(_NUMBER, x)] for column in columns]
    cells = [cell for column in numbers for cell in column]
    for mark, other in ".,", ",.":
        m, o = re.escape(mark), re.escape(other)
        telling = re.compile(
            rf"\D?(0?{m}\d+|\d+{m}(\d\d?|\d{{4,}})|\d{{4,}}{m}\d+|[\d{o}]+{o}\d+{m}\d+"
            rf"|\d{{1,3}}({o}\d{{3}}){{2,}})([eE].*)?"
        )
        if any(map(telling.fullmatch, cells)):
            return mark

    is_in_doubt = False
    for column in numbers:
        marked = [x for x in column if re.fullmatch(r"\D?\d+[.,]\d{3}", x)]
        has_bare = any(re.fullmatch(r"\d{2,3}", x) and x.strip("9") for x in column)
        if has_bare and (rounded := [x for x in marked if x.endswith("0")]):
            return "," if "." in rounded[0] else "."
        is_in_doubt |= bool(marked) and (has_bare or "," in marked[0])
    return "" if is_in_doubt or not any("." in cell for cell in cells) else "."


def numbers(column: pd.Series, decimal: str, of_values: InputLog | None = None) -> Array:
    """A column as floats. `decimal` is its decimal mark, or empty if that is not known.

    Only a column `of_values` may have traces, which are 0, and flags, which are passed over. That
    log is told of both, and of infinities, which are missing.
    """
    log = of_values or InputLog()

    def read(texts: pd.Series) -> pd.Series:
        texts = texts.str.normalize("NFKC").str.replace("\N{MINUS SIGN}", "-")
        return _read_numbers(texts if of_values is None else _without_marks(texts, log), decimal)

    if pd.api.types.is_numeric_dtype(column):
        dtype = np.float32 if column.dtype in ("float32", "Float32") else float
        values = column.to_numpy(dtype, na_value=np.nan)
    elif column.dtype == object:  # pandas may have read some stretches as numbers already
        is_text = column.map(lambda cell: isinstance(cell, str)).to_numpy(bool)
        read_already = pd.to_numeric(column.mask(is_text), errors="coerce").to_numpy(float)
        from_text = _by_distinct(column.where(is_text), read, "a number")
        values = np.where(is_text, from_text, read_already)
    else:
        values = _by_distinct(column, read, "a number").astype(float)

    if (is_infinite := np.isinf(values)).any():
        log.assume(
            "infinite",
            f"'{column.name}' is infinite in {is_infinite.sum()} rows, which is taken as missing",
            "check how they came about",
        )
        return np.where(is_infinite, np.nan, values)
    return values


def degrees(column: pd.Series, decimal: str, kind: str) -> Array:
    """Latitudes or longitudes, which may have a degree sign and their hemisphere's letter."""
    if pd.api.types.is_numeric_dtype(column):
        return numbers(column, decimal)
    sides = "NS" if kind == "latitude" else "EW"

    def read(texts: pd.Series) -> pd.Series:
        parts = texts.str.upper().str.extract(rf"^([{sides}]?) ?([^A-Z°º]+?) ?[°º]? ?([{sides}]?)$")
        size = _read_numbers(parts[1].fillna("").str.replace("\N{MINUS SIGN}", "-"), decimal)
        letters = parts[0] + parts[2]
        is_clear = (letters == "") | ((letters.str.len() == 1) & (size >= 0))
        return size.mask(letters == sides[1], -size).where(is_clear)

    return _by_distinct(column, read, f"a {kind}").astype(float)


def _without_marks(texts: pd.Series, log: InputLog) -> pd.Series:
    if (is_trace := texts.str.fullmatch(_TRACE)).any():
        log.note(f"Traces in '{texts.name}', such as '{texts[is_trace].iloc[0]}', are read as 0.")
        texts = texts.mask(is_trace, "0")
    if (is_flagged := texts.str.fullmatch(_NUMBER + _FLAG)).any():
        log.note(f"Flags in '{texts.name}', as in '{texts[is_flagged].iloc[0]}', are passed over.")
        texts = texts.mask(is_flagged, texts.str.replace(f"{_FLAG}$", "", regex=True))
    return texts


def _read_numbers(texts: pd.Series, decimal: str) -> pd.Series:
    texts = texts.str.replace(r"(?<=\d)[\s'](?=\d{3}(?!\d))", "", regex=True)

    mark = decimal or decimal_mark([texts])
    if not mark and len(unsure := texts[texts.str.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")]):
        kind = "comma" if "," in unsure.iloc[0] else "point"
        raise InputError(
            f"'{unsure.iloc[0]}' in the column '{texts.name}' may hold a decimal {kind} or "
            "thousands: save the table with commas between cells, and nothing between thousands."
        )
    between = re.escape("." if mark == "," else ",")
    is_grouped = texts.str.match(rf"[-+]?[1-9]\d{{0,2}}(?:{between}\d{{3}})+(?![\d{between}])")
    texts = texts.mask(is_grouped, texts.str.replace(between, "", regex=True))
    return texts.str.replace(mark or ".", ".").map(_as_float).astype(float)


def _as_float(text: str) -> float:
    is_number = re.fullmatch(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", text, re.I)
    return float(text) if is_number else np.nan


def labels(column: pd.Series) -> pd.Series:
    """Whole numbers if all are, and none has a leading zero."""
    if pd.api.types.is_integer_dtype(column) and not column.hasnans:
        return column
    codes, distinct = pd.factorize(column)
    texts = pd.Index([_text(x) for x in distinct], dtype=object)
    names = texts.astype(np.int64) if texts.str.fullmatch(r"-?(0|[1-9]\d{0,17})").all() else texts
    own, names = (
        pd.factorize(names.where(texts != ""), sort=True)
        if (texts == "").any()
        else pd.factorize(names, sort=True)
    )
    return pd.Series(pd.Categorical.from_codes(np.append(own, -1)[codes], names), name=column.name)


def lead_times(column: pd.Series, units: str | None, decimal: str) -> Array:
    """As timedelta64, or as numbers if their units are no fixed length of time."""
    if pd.api.types.is_timedelta64_dtype(column):
        return column.to_numpy().astype("m8[us]")
    sample = column.dropna().iloc[:1].astype(str)
    if not pd.api.types.is_numeric_dtype(column) and sample.str.contains(r"[a-zA-Z:]").any():

        def read(texts: pd.Series) -> pd.Series:
            texts = texts.str.replace(r"^\+|^T\+", "", regex=True).str.replace(
                r"^(\d+:\d\d)$", r"\1:00", regex=True
            )
            with warnings.catch_warnings(action="ignore"):  # on the letter case of units
                steps = pd.to_timedelta(texts.mask(texts == "0", "0h"), errors="coerce")
            # Months are no length of time, and a bare number would be nanoseconds.
            return steps.mask(texts.str.contains(r"^P[^T]*[MY]|^[1-9][\d.]*$"))

        return _by_distinct(column, read, "a lead time").astype("m8[us]")
    values = numbers(column, decimal).astype(float)
    unit = (units or "h").casefold()
    if (seconds := SECONDS.get(unit.removesuffix("s") or unit)) is None:
        return values
    if np.any(np.abs(values) * seconds > _LONGEST_LEAD_SECONDS):
        raise InputError(
            f"The lead times '{column.name}' run to {np.nanmax(np.abs(values)):g} {unit}, over "
            "200 years: state their units with " + option("units", {column.name: "UNITS"}) + "."
        )
    return np.round(values * seconds).astype("m8[s]").astype("m8[us]")


def dates(column: pd.Series, date_format: str | None) -> tuple[Array, bool]:
    """The dates, and whether the cells state a zone, in which case they are now in UTC.

    Plain years and counts stay numbers.
    """
    if pd.api.types.is_datetime64_any_dtype(column):
        return _naive(pd.to_datetime(column, utc=True)).to_numpy(), column.dt.tz is not None
    states_zone = False

    def read(texts: pd.Series) -> pd.Series:
        nonlocal states_zone
        found, states_zone = _read_dates(texts, date_format)
        return found

    return _by_distinct(column, read, "a date"), states_zone


def _in_format(texts: pd.Series, form: str) -> pd.Series:
    try:
        with warnings.catch_warnings(action="ignore"):
            return _naive(pd.to_datetime(texts, format=form, utc=True, errors="coerce"))
    except (ValueError, re.error) as error:
        raise InputError(
            f"Cannot read the date format '{form}': write it like %d/%m/%Y."
        ) from error


def _naive(aware: pd.Series) -> pd.Series:
    return aware.dt.tz_localize(None).astype("M8[us]")


def _read_dates(texts: pd.Series, date_format: str | None) -> tuple[pd.Series, bool]:
    """Dates from a stated format, a spreadsheet's days, digits alone, or any usual spelling."""
    if date_format is not None and (found := _in_format(texts, date_format)).notna().any():
        return found, "%z" in date_format.casefold()
    if not re.match(r"\d{4}-", texts.iloc[0]):
        serials = pd.to_numeric(texts.str.replace(",", "."), errors="coerce")
        if serials.between(*_SPREADSHEET_DAYS).all():
            days = pd.to_timedelta(serials, "D").dt.round("min")
            return (pd.Timestamp("1899-12-30") + days).astype("M8[us]"), False
        texts = texts.str.replace(r"^(\d+)\.0+$", r"\1", regex=True)
        if texts.str.fullmatch(r"-?[0-9]{1,14}").all():
            return _from_digits(texts)

    parts = texts.str.extract(f"^{_DAY_AND_MONTH}")
    if (is_ordered := parts[0].notna()).any():
        texts = texts.mask(is_ordered, _year_first(parts[is_ordered], texts[is_ordered]))
    found, states_zone = iso_dates(texts)
    # A text without a year would be given today's.
    others = texts[found.isna()]
    others = others[others.str.contains(r"\d{4}|[A-Za-z]{3}\W\d\d$")]
    if others.empty:
        return found, states_zone
    # pandas knows many spellings of a date, but drops or turns round some spellings of a zone.
    parts = others.str.extract(_CLOCK_AND_ZONE)
    clock = _in_format(parts[0].fillna(others), "mixed").dt.strftime("%Y-%m-%d %H:%M:%S")
    in_full, states_zone = iso_dates((clock.fillna("") + " " + parts[1].fillna("")).str.strip())
    return found.fillna(in_full), states_zone


def _from_digits(texts: pd.Series) -> tuple[pd.Series, bool]:
    """Stamps such as YYYYMMDDHH, Unix times, which are in UTC, or plain counts."""
    lengths, counts = set(texts.str.len()), texts.astype(np.int64)
    form = _COMPACT.get(min(lengths)) if len(lengths) == 1 else None
    may_be_seconds = min(lengths) == 10 and not texts.str.match(r"18[5-9]|19|2[01]").all()
    if form and not may_be_seconds and "unix" not in str(texts.name):
        is_day_end = texts.str.fullmatch(r"\d{8}240*")
        stamps = texts.mask(is_day_end, texts.str[:8] + "0" * (min(lengths) - 8))
        found = _in_format(stamps, form) + pd.to_timedelta(is_day_end.astype(int), "D")
        return found.where(texts.str.match(r"1[6-9]|2[0-3]")), False
    if counts.abs().max() > 10**8:
        unit = "ms" if counts.max() > 10**11 else "s"
        return _naive(pd.to_datetime(counts, unit=unit, utc=True, errors="coerce")), True
    return counts, False


def _year_first(parts: pd.DataFrame, texts: pd.Series) -> pd.Series:
    """Dates that begin with day and month as ISO 8601, if the column shows which is which."""
    first, second = parts[0].astype(int), parts[1].astype(int)
    if (first > 12).any() == (second > 12).any() or (parts[2].str.len() < 4).any():
        mark = re.findall(r"[./-]", texts.iloc[0])[0]
        year = "%Y" if len(parts[2].iloc[0]) == 4 else "%y"
        clock = _clock_format(parts[3].iloc[0])
        raise InputError(
            f"In '{texts.iloc[0]}' of the column '{texts.name}', day and month could be swapped: "
            "give "
            + option("date_format", f"%d{mark}%m{mark}{year}{clock}")
            + " or "
            + option("date_format", f"%m{mark}%d{mark}{year}{clock}")
            + "."
        )
    day, month = (parts[0], parts[1]) if (first > 12).any() else (parts[1], parts[0])
    return parts[2] + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + parts[3]


def _clock_format(text: str) -> str:
    """The format of what follows a date, such as " %I:%M %p" for " 6:00 PM"."""
    found = re.fullmatch(r"(\D*)\d\d?(:\d\d)?(:\d\d)?( ?)([AaPp][Mm])?(.*)", text)
    if not found:
        return ""
    before, minute, second, blank, half, zone = found.groups()
    fields = {"%M": minute, "%S": second}
    clock = ":".join(["%I" if half else "%H", *(key for key, x in fields.items() if x)])
    return before + clock + blank + ("%p" if half else "") + re.sub(r"[-+][\d:]+|Z$", "%z", zone)


def clock_times(column: pd.Series) -> Array:
    """Times of day, as 6, 0600 or 06:00."""

    def read(texts: pd.Series) -> pd.Series:
        parts = texts.str.extract(r"^(\d\d?)(?::?(\d\d))?(?::(\d\d))?\s*(?:Z|UTC)?$").astype(float)
        seconds = (
            3600 * parts[0].where(parts[0] <= 24) + 60 * parts[1].fillna(0) + parts[2].fillna(0)
        )
        return pd.to_timedelta(seconds, "s")

    return _by_distinct(column, read, "a time of day").astype("m8[us]")


def levels(column: pd.Series) -> Array:
    """Of quantiles or thresholds, as 0.9, 90% or q0.9."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)

    def read(texts: pd.Series) -> pd.Series:
        found = texts.str.replace(",", ".").str.extract(r"^[A-Za-z_ ]*(-?[\d.]+)\s*(%?)$")
        return pd.to_numeric(found[0], errors="coerce") / np.where(found[1] == "%", 100, 1)

    return _by_distinct(column, read, "a level")
