"""Composes Hydra configs. `@hydra.main` would make a folder on every rank, and before the input has been checked."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, cast

from hydra import initialize_config_dir
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torch_adadmm.cli.explain import explained, explained_syntax
from torch_adadmm.cli.own_config import primary_name
from torch_adadmm.cli.schema import SCHEMA
from torch_adadmm.errors import InputError
from torch_adadmm.transport.environment import current_rank

HYDRA_KEYS = ("hydra/launcher", "hydra.launcher.", "hydra/sweeper", "hydra.sweeper.", "hydra.mode", "hydra.searchpath")


def conf_folder() -> Path:
    """conf/ is inside the package when it is installed from a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def _unless_torchrun(alone: Any, under_torchrun: Any) -> Any:
    """Lets a config give a default that torchrun would refuse, such as a number of workers."""
    return alone if current_rank() is None else under_torchrun


class _UserFolder(SearchPathPlugin):
    """Puts --config-dir before conf/. Hydra makes the instance, so the folder has to be on the class."""

    folder: ClassVar[Path | None] = None

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if self.folder is not None:
            search_path.prepend("command-line", f"file://{self.folder}", anchor=SearchPathQuery(provider="main"))


def _loader(folder: Path | None) -> ConfigLoader:
    """`hydra.compose` would not do, as it refuses the overrides of a sweep."""
    Plugins.instance().register(_UserFolder)
    _UserFolder.folder = folder.resolve() if folder else None
    try:
        with initialize_config_dir(str(conf_folder()), job_name="adadmm", version_base="1.3"):
            return GlobalHydra.instance().config_loader()
    finally:
        _UserFolder.folder = None


class Composer:
    def __init__(self, name: str = "config", folder: Path | None = None) -> None:
        if folder is not None and not folder.is_dir():
            raise InputError(f"{folder}: no such folder. Correct --config-dir.")
        OmegaConf.register_new_resolver("unless_torchrun", _unless_torchrun, replace=True)
        ConfigStore.instance().store(name="schema", node=SCHEMA)
        self.loader = _loader(folder)
        self._name = primary_name(name, folder, conf_folder() / "config.yaml")

    def parse(self, lines: Sequence[str]) -> list[Override]:
        parser, overrides = OverridesParser.create(self.loader), []
        for line in lines:
            with explained_syntax(line):
                (override,) = parser.parse_overrides([line])
            if override.is_hydra_override() and not override.key_or_group.startswith(HYDRA_KEYS):
                raise InputError(
                    f"{override.key_or_group} has no effect here: output_dir names the folder. Leave it out."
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
