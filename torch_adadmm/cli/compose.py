"""Composes Hydra configs. `@hydra.main` would make a folder on every rank, and before the input has been checked."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.utils import JobRuntime, setup_globals
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torch_adadmm.cli.explain import explained, explained_syntax
from torch_adadmm.cli.schema import SCHEMA
from torch_adadmm.errors import InputError
from torch_adadmm.transport.environment import current_rank

HYDRA_KEYS = ("hydra/launcher", "hydra.launcher.", "hydra.sweeper.params", "hydra.mode", "hydra.searchpath")


def conf_folder() -> Path:
    """conf/ is inside the package when it is installed from a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def _unless_torchrun(alone: Any, under_torchrun: Any) -> Any:
    """Lets a config give a default that torchrun would refuse, such as a number of workers."""
    return alone if current_rank() is None else under_torchrun


class Composer:
    def __init__(self, name: str = "config", folder: Path | None = None) -> None:
        version.setbase("1.3")
        setup_globals()
        OmegaConf.register_new_resolver("unless_torchrun", _unless_torchrun, replace=True)
        JobRuntime().set("name", "adadmm")
        ConfigStore.instance().store(name="schema", node=SCHEMA)
        search_path = create_config_search_path(str(conf_folder()))
        if folder is not None:
            if not folder.is_dir():
                raise InputError(f"{folder}: no such folder. Correct --config-dir.")
            search_path.prepend("command-line", f"file://{folder.resolve()}", anchor=SearchPathQuery(provider="main"))
        self.loader = ConfigLoaderImpl(search_path)
        self._name = name

    def parse(self, lines: Sequence[str]) -> list[Override]:
        parser, overrides = OverridesParser.create(self.loader), []
        for line in lines:
            with explained_syntax(line):
                (override,) = parser.parse_overrides([line])
            if override.is_hydra_override() and not override.key_or_group.startswith(HYDRA_KEYS):
                raise InputError(
                    f"{override.key_or_group} has no effect here: sweeps are grids, and output_dir names the folder. "
                    "Leave it out."
                )
            overrides.append(override)
        return overrides

    def compose(self, lines: Sequence[str], mode: RunMode = RunMode.RUN) -> DictConfig:
        """The whole config, with Hydra's own part. In MULTIRUN mode the swept keys keep their defaults."""
        with explained(self.loader):
            return self.loader.load_configuration(self._name, list(lines), mode)

    def values(self, config: DictConfig) -> dict[str, Any]:
        """The job's part of a config, as plain values."""
        with explained(self.loader):
            own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
            # `+key=value` and a user's own config file get past the schema, so it is applied once more.
            plain = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
            return cast(dict[str, Any], OmegaConf.to_container(OmegaConf.merge(OmegaConf.structured(SCHEMA), plain)))
