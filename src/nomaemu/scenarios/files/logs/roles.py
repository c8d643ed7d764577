"""Settles what each column of a log means, and which of its rows are uplinks."""

import json
import re
from collections import Counter
from collections.abc import Mapping

import numpy as np

from nomaemu.protocol.messages import I64
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.explain import suggest
from nomaemu.scenarios.files import names
from nomaemu.scenarios.files.choices import column_of
from nomaemu.scenarios.files.logs.records import Records

Setting = Mapping[str, str | int | bool]
_ROLES = (
    "device",
    "time",
    "date",
    "station",
    "power",
    "frame",
    "event",
    "packets",
    "x",
    "y",
    "lat",
    "lon",
)
_OPTIONS = ("unit", "dates", "sheet")
_SYNONYMS = {
    "id": "device",
    "src": "device",
    "gateway": "station",
    "dst": "station",
    "rssi": "power",
}
_UPLINK = re.compile(r"(un)?(confirmed)?(data)?(up|ul|uplink)(message|event|data)?|rx")
_NO_UPLINK = re.compile(r"(re)?join.*|.*down.*|dl|tx(ack)?|ack")
_UNSURE = ("status", "log", "error", "location", "other")


class Log:
    """A file's uplinks, with what the scenario's `key` says of its columns."""

    def __init__(self, records: Records, setting: Setting | None, key: str) -> None:
        self.records, self.key, self.path = records, key, records.path
        self.setting = {
            _SYNONYMS.get(word.lower(), word.lower()): value
            for word, value in (setting or {}).items()
        }
        self.used: dict[int, str] = {}
        self.left_out: Counter[str] = Counter()
        if unknown := self.setting.keys() - {*_ROLES, *_OPTIONS}:
            word = min(unknown)
            raise ScenarioError(
                f"{key}.{word}: unknown meaning. {suggest(word, _ROLES + _OPTIONS)}"
            )
        self._keep_uplinks()

    def line(self, **changes: str | bool) -> str:
        """The line of TOML that adds these to the setting."""
        entries = (self.setting | changes).items()
        pairs = (f"{word} = {json.dumps(value, ensure_ascii=False)}" for word, value in entries)
        return f"{self.key} = {{ {', '.join(pairs)} }}"

    def ask(self, doubt: str, *choices: Mapping[str, str | bool]) -> ScenarioError:
        lines = "".join(f"\n  {self.line(**choice)}" for choice in choices)
        return ScenarioError(
            f"{self.path}: {doubt} Add {'one of' if choices[1:] else 'this'}:{lines}"
        )

    def candidates(self, role: str) -> list[int]:
        """The columns that may have this role, the likeliest first. An empty one has none."""
        header, rows = self.records.header, self.records.rows
        if (value := self.setting.get(role)) is False:
            return []
        if value is not None:
            return [column_of(value, role, header, len(header), self.path, self.key)]
        named = set(self.setting.values())
        found = [
            i for i, name in enumerate(header) if names.role_of(name) == role and name not in named
        ]
        found = [index for index in found if any(row[index].strip() for row in rows)]
        return sorted(found, key=lambda index: names.rank_of(header[index]))

    def column(self, role: str) -> int | None:
        index = next(iter(self.candidates(role)), None)
        if index is not None:
            self.used[index] = role
        return index

    def missing(self, role: str) -> ScenarioError:
        """Offers the columns that have no other role, those with repeated words first."""
        records = self.records

        def unlikeness(index: int) -> tuple[bool, bool, int]:
            texts = records.texts(index, 200)
            dated, worded = ":" in texts[0], bool(re.search(r"[^\W\d]", texts[0]))
            return dated != (role == "time"), worded != (role in ("device", "station")), index

        taken = {*self.used, *(i for i, name in enumerate(records.header) if names.role_of(name))}
        free = sorted((i for i in range(len(records.header)) if i not in taken), key=unlikeness)
        if role != "power":  # Neither an id nor a date is a small fraction.
            free = [
                i for i in free if not re.fullmatch(r"-?\d{1,3}[.,]\d+", records.texts(i, 1)[0])
            ]
        doubt = f"none of its headings ({', '.join(records.header[:12])}) names a {role}."
        if not free:
            return ScenarioError(f"{self.path}: {doubt} Add such a column.")
        return self.ask(doubt, *({role: records.header[index]} for index in free[:4]))

    def keep(self, rows: np.typing.NDArray[np.bool_], reason: str) -> None:
        if not rows.all():
            self.left_out[reason] += int(np.count_nonzero(~rows))
            self.records = self.records.only(np.flatnonzero(rows))
        if not self.records.rows:
            raise ScenarioError(f"{self.path}: every row is {reason}. Give a log of uplinks.")

    def _keep_uplinks(self) -> None:
        for index in self.candidates("event"):
            texts, which = self.records.distinct(index)
            kinds = [names.squeezed(text.rpartition("/")[2]) for text in texts]
            up, not_up = (
                [bool(rule.fullmatch(kind)) for kind in kinds] for rule in (_UPLINK, _NO_UPLINK)
            )
            heading = self.records.header[index]
            if not any(up) and not any(not_up):
                if unsure := [
                    text for text, kind in zip(texts, kinds, strict=True) if kind in _UNSURE
                ]:
                    doubt = (
                        f"is a row whose {heading} is {unsure[0]!r} a packet? If not, delete it."
                    )
                    raise self.ask(f"{doubt} If so:", {"event": False})
                continue
            kept = np.array(up) if any(up) else ~(np.array(not_up) | np.isin(kinds, _UNSURE))
            others = ", ".join(repr(text[-20:]) for text in np.array(texts)[~kept][:5].tolist())
            self.used[index] = "event"
            self.keep(kept[which], f"no uplink, as its {heading} is {others}")

    def nodes(self, role: str, ids: list[str] | None) -> tuple[list[str], I64] | None:
        """The names, each once, and each row's. Spellings of one id are one node, and −1 is none.

        Of several columns, it takes the one that best matches the scenario's `ids`.
        """
        known = set(map(names.canonical, ids or ()))
        options = self.candidates(role)
        if not options:
            return None
        index = max(
            options,
            key=lambda i: bool(known & set(map(names.canonical, self.records.texts(i, 200)))),
        )
        self.used[index] = role
        texts, which = self.records.distinct(index)
        exact = set(ids or ()) if len(known) < len(ids or ()) else set()
        firsts: dict[str, str] = {}
        for number, text in enumerate(texts):
            if re.fullmatch(r"\d[.,]\d+E\+\d\d", text, re.I):
                raise self.records.fault(
                    int(np.argmax(which == number)),
                    f"a spreadsheet has rounded the id {text!r}. Use the file as it was exported.",
                )
            if text:
                texts[number] = firsts.setdefault(
                    text if text in exact else names.canonical(text), text
                )
        numbers = {name: number for number, name in enumerate(firsts.values())}
        return list(numbers), np.array([numbers.get(text, -1) for text in texts])[which]

    def notes(self, found: str) -> list[str]:
        header = self.records.header
        roles = sorted(self.used.items())[:12]
        used = ", ".join(f"{header[index]!r} as {role}" for index, role in roles)
        if unused := [name for index, name in enumerate(header) if index not in self.used and name]:
            used += f"; not used: {', '.join(unused[:12])}"
        return [
            f"{self.path.name}: {self.records.description}; {used}",
            found,
            *(
                f"left out: {count:,} row(s), each {why}"
                for why, count in self.left_out.items()
                if count
            ),
        ]
