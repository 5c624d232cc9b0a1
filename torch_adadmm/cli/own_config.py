"""A user's config file without a `defaults` list. Hydra would take it for the whole config, so ours goes beneath it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from yaml import YAMLError

GROUPS = ("problem", "solver", "experiment")
PRIMARY, OURS, THEIRS = "adadmm_primary", "adadmm_defaults", "adadmm_own"


def _read(path: Path) -> dict[str, Any] | None:
    try:
        content = OmegaConf.to_container(OmegaConf.load(path))
    except (OSError, YAMLError, ValueError):
        return None  # Hydra meets the same error, and it is explained there
    return cast(dict[str, Any], content) if isinstance(content, dict) else None


def primary_name(name: str, folder: Path | None, ours: Path) -> str:
    """The config to start from. From the weakest up it has our defaults, the user's file, and the command line."""
    own = _read(folder / f"{name.removesuffix('.yaml')}.yaml") if folder else None
    if own is None or "defaults" in own:
        return name
    usual = {key: value for key, value in cast(Mapping[str, Any], _read(ours)).items() if key != "defaults"}
    # `problem: logistic` chooses a group, as on the command line. It lies beneath the file's other keys.
    chosen = {group: own.pop(group) for group in GROUPS if isinstance(own.get(group), str)}
    beneath = [f"{group}/{choice}" for group, choice in chosen.items()]
    hydra = {"hydra": own.pop("hydra")} if "hydra" in own else {}
    store = ConfigStore.instance()
    store.store(OURS, usual)
    store.store(THEIRS, own)
    store.store(
        PRIMARY, {"defaults": ["schema", OURS, *beneath, THEIRS, *({g: None} for g in GROUPS), "_self_"], **hydra}
    )
    return PRIMARY
