"""Reads a date or a time as people type it, such as `yesterday 14:00`, `friday` or `3 days ago`."""

import calendar
import contextlib
import re
from datetime import UTC, date, datetime, time, timedelta

_UNITS = {"minute": 60, "hour": 3600, "day": 86400, "week": 7 * 86400}
_AGO = re.compile(
    r"(?:(\d{1,6}|an?|one) ?(m|min|minute|h|hour|d|day|w|week|month|year)s?(?: ago)?"
    r"|last (hour|week|month|year))"
)
_CLOCK = re.compile(
    r"(?:^|[ t,] ?)(?:at )?(\d{1,2})(?::(\d\d)(?::(\d\d))?|(?= ?[ap]m)) ?([ap]m)?"
    r" ?(z|utc|gmt|[+-]\d\d:?\d\d)?$"
)
_WITH_YEAR = (
    "%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d.%m.%Y", "%d %b %Y", "%d %B %Y", "%b %d %Y",
    "%B %d %Y",
)  # fmt: skip
_WITHOUT_YEAR = ("%d %b", "%d %B", "%b %d", "%B %d", "%d.%m.")
_DAYS_BACK = {"": 0, "today": 0, "yesterday": 1, "day before yesterday": 2}
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def parse(text: str, now: datetime) -> tuple[float, float]:
    """Return the first and the last second that `text` covers, as Unix times: a whole day for a
    date, and a minute for `14:00`. `now` is a naive local time. Bad text raises `ValueError`."""
    with contextlib.suppress(ValueError):
        token = datetime.strptime(text, "@GMT-%Y.%m.%d-%H.%M.%S").replace(tzinfo=UTC)
        return token.timestamp(), token.timestamp()
    words = " ".join(text.lower().replace("noon", "12:00").split())
    if words in ("now", "latest", "last"):
        return now.timestamp(), float("inf")
    try:
        if ago := _AGO.fullmatch(words):
            count = int(ago[1]) if ago[1] and ago[1].isdigit() else 1
            return _ago(count, ago[2] or ago[3], now)
        if clock := _CLOCK.search(words):
            return _at(_day(words[: clock.start()], now.date()), clock)
        if words:
            return _whole(_day(words, now.date()))
    except (OverflowError, OSError):
        pass
    raise ValueError(text)


def _whole(day: date) -> tuple[float, float]:
    return datetime.combine(day, time.min).timestamp(), datetime.combine(
        day, time(23, 59, 59)
    ).timestamp()


def _ago(count: int, unit: str, now: datetime) -> tuple[float, float]:
    if unit in ("month", "year"):
        year, month = divmod(
            now.year * 12 + now.month - 1 - count * (1 if unit == "month" else 12), 12
        )
        return _whole(date(year, month + 1, min(now.day, calendar.monthrange(year, month + 1)[1])))
    seconds = count * next(each for name, each in _UNITS.items() if name.startswith(unit))
    if unit[0] in "dw":
        return _whole(now.date() - timedelta(seconds=seconds))
    return now.timestamp() - seconds, now.timestamp() - seconds


def _at(day: date, clock: re.Match[str]) -> tuple[float, float]:
    hour, minute, second = (int(each or 0) for each in clock.groups()[:3])
    if clock[4]:
        if not 1 <= hour <= 12:
            raise ValueError(hour)
        hour = hour % 12 + 12 * (clock[4] == "pm")
    offset = clock[5] and ("+0000" if clock[5].isalpha() else clock[5])
    zone = datetime.strptime(offset, "%z").tzinfo if offset else None
    start = datetime.combine(day, time(hour, minute, second), zone).timestamp()
    return start, start + (0 if clock[3] else 59)


def _day(words: str, today: date) -> date:
    """A date without a year, or a weekday, is the latest such day. A weekday is never today."""
    words = re.sub(r"(?<=\d)(st|nd|rd|th)\b|,|^(last|on|the) ", "", words).strip()
    if words in _DAYS_BACK:
        return today - timedelta(_DAYS_BACK[words])
    for number, name in enumerate(_WEEKDAYS):
        if len(words) >= 3 and name.startswith(words):
            return today - timedelta((today.weekday() - number - 1) % 7 + 1)
    for form in _WITH_YEAR:
        with contextlib.suppress(ValueError):
            return datetime.strptime(words, form).date()
    # The 29th of February may be up to eight years back.
    for year in range(today.year, today.year - 9, -1):
        for form in _WITHOUT_YEAR:
            with contextlib.suppress(ValueError):
                if (day := datetime.strptime(f"{words} {year}", f"{form} %Y").date()) <= today:
                    return day
    raise ValueError(words)
