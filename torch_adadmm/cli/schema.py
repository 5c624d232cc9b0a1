"""The config's keys and types. They are derived from `Settings`, so a field added there is a key at once."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass, make_dataclass
from typing import Any, get_args, get_origin

from torch_adadmm.outputs.request import CHECKPOINT_SECONDS
from torch_adadmm.run.settings import Settings

CHECKED_BY_HYDRA = (bool, int, float, str, int | None, float | None, str | None)


@dataclass
class DataConfig:
    path: str | None = None
    target: Any = None  # a name or a position, or a list of them
    target_path: str | None = None
    drop: Any = ()  # one column or a list
    weight: Any = None  # a name or a position
    offset: Any = None  # these four likewise
    exposure: Any = None
    group: Any = None
    fold: Any = None
    missing: str = "refuse"
    missing_target: str = "auto"
    categorical: Any = ()  # one column or a list
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header: bool | None = None
    encoding: str | None = None
    zero_based: bool | None = None
    sheet: Any = None
    test_path: str | None = None
    test_target_path: str | None = None
    validation_path: str | None = None
    validation_target_path: str | None = None
    features: int | None = None  # of the data that an experiment generates
    replicas: int = 1


@dataclass
class CheckpointConfig:
    seconds: float = CHECKPOINT_SECONDS


def _schema_of(settings: type, **others: tuple[Any, Any]) -> type:
    """Mirrors a dataclass for OmegaConf. That knows no Literal or tuple, so those are left to the class to check."""
    keys = dict(others)
    for each in fields(settings):
        if "group" in each.metadata:  # that group's own class has the key
            continue
        if isinstance(each.type, type) and is_dataclass(each.type):
            group = _schema_of(each.type)
            keys.setdefault(each.name, (group, field(default_factory=group)))
        else:
            keys.setdefault(each.name, (each.type if each.type in CHECKED_BY_HYDRA else Any, each.default))
    name = settings.__name__.replace("Settings", "Config")
    schema = make_dataclass(name, [(key, *rest) for key, rest in keys.items()], namespace={"__module__": __name__})
    globals()[name] = schema  # a launcher pickles the config, and pickle finds a class by its name
    return schema


SCHEMA = _schema_of(
    Settings,
    data=(DataConfig, field(default_factory=DataConfig)),
    experiment=(str | None, None),
    preset=(str | None, None),
    workers=(Any, "auto"),
    output_dir=(str | None, None),
    overwrite=(bool, False),
    checkpoint=(CheckpointConfig, field(default_factory=CheckpointConfig)),
    resume=(Any, "auto"),
)


def settings_values(settings: type, config: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a settings class, taken from a config. Its groups are built, and so check themselves."""
    values = {}
    for each in fields(settings):
        value = (config[each.metadata["group"]] if "group" in each.metadata else config)[each.name]
        if isinstance(each.type, type) and is_dataclass(each.type):
            value = each.type(**settings_values(each.type, value))
        elif get_origin(each.type) is tuple:
            value = as_tuple(value)
        elif any(get_origin(kind) is tuple for kind in get_args(each.type)) and not isinstance(value, str):
            value = as_tuple(value)  # a list or a word, as problem.class_weight is
        values[each.name] = value
    return values


def as_tuple(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, list | tuple) else (value,)
