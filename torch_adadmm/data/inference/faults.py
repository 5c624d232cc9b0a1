"""One refusal for all the columns at fault, with the keys that let the table train as it is."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torch_adadmm.data.cells import local_number, looks_numeric, quote
from torch_adadmm.data.encoding import one_hot
from torch_adadmm.data.inference.cell_counts import Group, Spot, first_of
from torch_adadmm.data.inference.detect import unnamed
from torch_adadmm.data.inference.profile import ColumnProfile, Profile
from torch_adadmm.data.labels import class_fault
from torch_adadmm.data.layout import Layout
from torch_adadmm.data.roles import Role
from torch_adadmm.data.source import Source
from torch_adadmm.errors import ColumnFaults, KeyValue

CODES = 20  # a column of this few different values, words among them, is better encoded than left out
_LISTS = ("data.drop", "data.categorical")


@dataclass(frozen=True)
class _Fault:
    position: int
    spot: Spot | None
    what: str  # follows the column's name
    advice: str  # {key} stands for the column, or for all that have this advice
    remedy: tuple[str, str] | None  # a key and its value, which for one of _LISTS is the column


_DROP, _ENCODE = ("data.drop", ""), ("data.categorical", "")
_LEAVE = "leave the column out with data.drop=[{key}]"
_WAYS = f"{_LEAVE}, or one-hot encode it with data.categorical=[{{key}}]."
_MARK = "Write all numbers with one decimal mark and none between thousands, or set data.decimal to point or comma."


def refuse_faults(profile: Profile, source: Source) -> None:
    layout = profile.layout
    if not layout.feature_positions():
        raise ColumnFaults(f"{profile.name}: no column is left beside the target. Leave fewer out with data.drop.")
    columns = [column for column in profile.columns if column.position not in layout.dropped]
    nameless = set(unnamed(layout))
    faults = [fault for column in columns for fault in _faults(column, profile, source, column.position in nameless)]
    remedies = [(fault.position, fault.remedy) for fault in faults]
    doubts = []
    if profile.unclear_decimal:
        doubts.append(f"{profile.name}: {profile.unclear_decimal}. Set data.decimal to point or comma.")
        remedies.append((0, _stated_decimal(layout)))
    if remedies:
        raise ColumnFaults("\n".join(doubts + _lines(faults, profile)), _keys(remedies, profile, source))


def _faults(column: ColumnProfile, profile: Profile, source: Source, nameless: bool) -> Iterator[_Fault]:
    layout, at, cells = profile.layout, column.position, column.counts
    is_target = at in layout.targets
    role, fault = layout.role_at(at), None
    if column.kind == "unreadable" or cells.unread:
        remedy = None if role or is_target else _DROP
        fault = _Fault(at, None, f"has the type {cells.unread}", f"Make it numbers or text, or {_LEAVE}.", remedy)
    elif role:
        fault = _role_fault(column, role)
    elif is_target and not source.classify:
        fault = _target_fault(column, profile)
    elif is_target:
        fault = None if layout.more_targets else _label_fault(column, profile, source)
    elif nameless:
        spot = first_of([cells.numbers, cells.dressed, cells.words])
        fault = _Fault(at, spot, "has no name", "Name it, or leave it out with data.drop=[{key}].", _DROP)
    else:
        fault = _text_fault(column, layout) if column.kind == "text" else _number_fault(column, layout)
    if fault:
        yield fault
    if not fault or fault.remedy != _DROP:
        yield from _gaps(column, layout, source, encoded=bool(fault and fault.remedy == _ENCODE))


def _holds(groups: Sequence[Group]) -> str:
    spot, more = first_of(groups), sum(group.cells for group in groups) - 1
    assert spot is not None
    return (f"holds {quote(spot.cell)}" if spot.cell else "is empty") + f" (the first of {more + 1:,})" * (more > 0)


def _stated_decimal(layout: Layout) -> tuple[str, str]:
    return "data.decimal", "comma" if layout.decimal == "," else "point"


def _role_fault(column: ColumnProfile, role: Role) -> _Fault | None:
    cells = column.counts
    groups = [
        *column.strays,
        *(group for at, group in ((-1, cells.negative), (0, cells.zero)) if role.forbids(at, True)),
    ]
    spot = first_of(groups)
    return _Fault(column.position, spot, _holds(groups), role.advice(training=True), None) if spot else None


def _number_fault(column: ColumnProfile, layout: Layout) -> _Fault | None:
    """Of a column of numbers, dates or amounts."""
    at, cells = column.position, column.counts
    if spot := first_of(column.strays):
        remedy = _ENCODE if column.distinct <= min(CODES, cells.filled / 2) and cells.words.cells else _DROP
        if column.kind == "number" and layout.format == "table" and _has_other_marks(spot.cell, layout):
            dressed = [str(cell) for cell, _ in cells.dressed.distinct.listed()]
            grouped = all(local_number(cell, layout.decimal, grouped=True) is not None for cell in dressed)
            if grouped and column.stray == cells.unsigned.cells:
                remedy = _stated_decimal(layout)
            return _Fault(at, spot, _holds(column.strays), _MARK, remedy)
        wanted = {"date": "a date", "amount": "an amount"}.get(column.kind, "a finite number")
        return _Fault(at, spot, _holds(column.strays), f"Make it {wanted}, {_WAYS}", remedy)
    if column.kind not in ("date", "amount") or column.reading:
        return None
    spot = first_of([cells.dates, cells.amounts])
    assert spot is not None
    if column.kind == "date" and cells.date_readings:
        what = f"holds dates such as {quote(spot.cell)}, and none shows whether the day or the month comes first"
        advice = "Set data.date_order to dmy if it is the day, or to mdy if it is the month."
        return _Fault(at, spot, what, advice, ("data.date_order", "dmy"))
    what = f"holds {column.kind}s such as {quote(spot.cell)}, but not all in one " + (
        "order of day and month" if column.kind == "date" else "sign and decimal mark"
    )
    return _Fault(at, spot, what, f"Write them all alike, {_WAYS}", _DROP)


def _has_other_marks(cell: str, layout: Layout) -> bool:
    marked = any(local_number(cell, mark, grouped=True) is not None for mark in ".,")
    return marked and local_number(cell, layout.decimal) is None


def _text_fault(column: ColumnProfile, layout: Layout) -> _Fault | None:
    at, cells = column.position, column.counts
    groups = [cells.numbers, cells.dressed, cells.words, *([cells.absent] if layout.na_is_level(at) else [])]
    levels, rows = sum(group.different for group in groups), sum(group.cells for group in groups)
    if levels > one_hot.MAX_LEVELS:
        what = f"has more than {one_hot.MAX_LEVELS:,} different values, too many to one-hot encode"
        return _Fault(at, first_of(groups), what, f"Merge the rare ones, or {_LEAVE}.", _DROP)
    if at in layout.categorical or not one_hot.are_identifiers(levels, rows):
        return None
    what = f"looks like identifiers, with {levels:,} different words in {rows:,} rows"
    return _Fault(at, first_of(groups), what, _WAYS[0].upper() + _WAYS[1:], _DROP)


def _class_fault(column: ColumnProfile, rows: int) -> tuple[str, str] | None:
    cells = column.counts
    only = column.values[0][0] if column.values and column.distinct == 1 else None
    return class_fault(column.distinct, only, cells.numbers.cells == cells.filled, cells.whole, rows)


def _label_fault(column: ColumnProfile, profile: Profile, source: Source) -> _Fault | None:
    cells = column.counts
    if not (found := _class_fault(column, profile.rows)) or (column.distinct == 1 and column.empty):
        return None  # what seems empty may be the other class
    continuous = column.kind == "number" and not column.stray and column.distinct > 1
    if continuous and source.proportions and column.low >= 0 and column.high <= 1:
        return None
    spot = first_of([cells.numbers, cells.dressed, cells.words])
    return _Fault(column.position, spot, *found, ("problem", "lasso") if continuous else None)


def _target_fault(column: ColumnProfile, profile: Profile) -> _Fault | None:
    """Of a regression."""
    at, cells = column.position, column.counts
    groups = [cells.words] if column.kind == "text" else column.strays
    if (spot := first_of(groups)) and not looks_numeric(spot.cell):
        advice = "Make it a number, choose another with data.target, or classify with problem=logistic."
        classes = column.kind == "text" or column.distinct <= min(CODES, cells.filled / 2)
        remedy = ("problem", "logistic") if classes and not _class_fault(column, profile.rows) else None
        return _Fault(at, spot, _holds(groups), advice, remedy)
    fault = _number_fault(column, profile.layout)
    if fault and fault.remedy in (_DROP, _ENCODE):
        advice = fault.advice if fault.advice == _MARK else "Correct it, or remove the line."
        return _Fault(at, fault.spot, fault.what, advice, None)
    return fault


def _gaps(column: ColumnProfile, layout: Layout, source: Source, encoded: bool) -> Iterator[_Fault]:
    at, cells = column.position, column.counts
    is_text = encoded or at in layout.text
    groups = [cells.blank] if encoded or (is_text and layout.na_is_level(at)) else [cells.blank, cells.absent]
    spot = first_of(groups)
    if not spot or source.missing == "drop":
        return
    what = _holds(groups)
    if at in layout.targets:
        if source.missing_target != "drop":
            rename = "rename the class, " * (source.classify and bool(spot.cell))
            advice = f"Fill it, remove the line, {rename}or leave such rows out with data.missing_target=drop."
            trains = column.distinct > source.classify  # a classifier needs two
            yield _Fault(at, spot, what, advice, ("data.missing_target", "drop") if trains else None)
    elif layout.role_at(at):
        advice = "Fill it, remove the line, or leave such rows out with data.missing=drop."
        yield _Fault(at, spot, what, advice, ("data.missing", "drop") if cells.filled else None)
    elif source.missing == "refuse":
        advice = (
            f"Fill it{' with a finite number' * (not is_text)}, set data.missing to drop, mean or zero, or {_LEAVE}."
        )
        yield _Fault(at, spot, what, advice, ("data.missing", "mean") if cells.filled else _DROP)


def _lines(faults: list[_Fault], profile: Profile) -> list[str]:
    """Faults that share their advice stand together, above it."""
    layout = profile.layout

    def stated(fault: _Fault) -> str:
        return f"{fault.spot.name if fault.spot else profile.name}: {layout.subject(fault.position)} {fault.what}."

    def advised(advice: str, alike: list[_Fault]) -> str:
        keys = ",".join(str(layout.key(fault.position)) for fault in alike)
        return advice.replace("{key}", keys if len(alike) <= 3 else "...")

    if len(faults) <= 1:
        return [f"{stated(fault)} {advised(fault.advice, faults)}" for fault in faults]
    count = len({fault.position for fault in faults})
    lines = [f"{profile.name}: {count} column{'s are' if count > 1 else ' is'} at fault."]
    for advice in dict.fromkeys(fault.advice for fault in faults):
        alike = [fault for fault in faults if fault.advice == advice]
        lines += [f"  {stated(fault).removeprefix(f'{profile.name}, ')}" for fault in alike]
        lines.append(f"    {advised(advice, alike)}")
    return lines


def _keys(remedies: list[tuple[int, tuple[str, str] | None]], profile: Profile, source: Source) -> dict[str, KeyValue]:
    layout, given = profile.layout, [(at, remedy) for at, remedy in remedies if remedy]
    if len(given) < len(remedies):
        return {}
    drop, encode = ([at for at, remedy in given if remedy == way] for way in (_DROP, _ENCODE))
    if len(drop) == len(layout.feature_positions()):
        return {}
    keys: dict[str, KeyValue] = {}
    for _, (key, value) in given:
        if key not in _LISTS and keys.get(key) != "drop":  # only leaving its row out does for an empty weight, say
            keys[key] = value
    if drop:
        keys["data.drop"] = (*source.drop, *map(layout.key, drop))
    if encode or set(drop).intersection(layout.categorical):
        keys["data.categorical"] = tuple(layout.key(at) for at in (*layout.categorical, *encode) if at not in drop)
    return keys
