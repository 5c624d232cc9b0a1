"""One job's config as typed values."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import OmegaConf

from torch_adadmm.cli.preset import Preset
from torch_adadmm.cli.restarts import launch_id
from torch_adadmm.cli.schema import as_tuple, settings_values
from torch_adadmm.cli.sweep import Variant
from torch_adadmm.data import Schema
from torch_adadmm.data.files import check_readable, find_files
from torch_adadmm.data.reading.read import check_width
from torch_adadmm.data.roles import ROLES
from torch_adadmm.data.source import MARKS, Source, check_source, user_path
from torch_adadmm.errors import InputError
from torch_adadmm.outputs.identity import Identity
from torch_adadmm.outputs.model import find_model
from torch_adadmm.outputs.record import flatten
from torch_adadmm.outputs.request import Request
from torch_adadmm.outputs.scores import Scorer
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.result import Result
from torch_adadmm.run.settings import Settings, check_choice, check_count, check_number
from torch_adadmm.transport.environment import current_rank, world_size

if TYPE_CHECKING:
    from torch_adadmm.experiments import Experiment

# The HParams tab shows these, and any other key that is swept.
HPARAMS = (
    "method",
    "admm.rho",
    "admm.gamma",
    "admm.tau",
    "admm.min_arrivals",
    "problem.alpha",
    "problem.loss",
    "workers",
)


@dataclass(frozen=True)
class Job:
    number: int
    name: str  # of its subfolder in a sweep, and otherwise empty
    source: Source
    settings: Settings
    output_dir: Path | None
    overwrite: bool
    variant: Variant
    config: dict[str, Any]
    experiment: "Experiment | None" = None  # takes the place of the source
    preset: Preset | None = None  # its keys are in the config already

    @property
    def test_path(self) -> Path | None:
        text = self.config["data"]["test_path"]
        return None if text is None else user_path(text)

    def check(self) -> None:
        """Runs on the master alone, which is the only rank to need held-out rows and problem.init."""
        for key in ("test_path", "test_target_path", "validation_path", "validation_target_path"):
            if (text := self.config["data"][key]) is not None:
                find_files(user_path(text), f"data.{key}")
        if (init := self.settings.problem.init) is not None:
            check_readable(find_model(user_path(init)), "problem.init")
        module, origin = self._runner()
        module.check(origin, self.settings)

    def train(self, observer: Observer) -> Result:
        module, origin = self._runner()
        return module.train(origin, self.settings, observer, self.number)

    def work(self) -> None:
        module, origin = self._runner()
        module.work(origin, self.settings, self.number)

    def _runner(self) -> tuple[Any, "Source | Experiment"]:
        """The module that runs this kind of job, and where its data comes from. Both modules import torch."""
        if self.experiment:
            from torch_adadmm.experiments import run

            return run, self.experiment
        from torch_adadmm.problems import train

        return train, self.source

    def request(self, default_dir: Path) -> Request:
        settings = flatten(asdict(self.settings))
        if self.experiment:
            settings |= {"experiment": self.config["experiment"], "data.features": self.experiment.features}
        shown = flatten(self.config) | settings | {"solver": self.settings.solver.name}
        keys = [*HPARAMS, *self.variant.swept]
        return Request(
            folder=(self.output_dir or default_dir) / self.name,
            identity=Identity(settings, flatten({"data": self.config["data"]})),
            # Without the folder, so that running this config again replaces nothing.
            config=OmegaConf.to_yaml(self.config | {"output_dir": None, "overwrite": False, "resume": "auto"}),
            hparams={key: "auto" if shown[key] is None else shown[key] for key in keys if key in shown},
            overwrite=self.overwrite,
            resume=self.config["resume"] is not False,
            checkpoint_seconds=self.config["checkpoint"]["seconds"],
            launch=launch_id(),
            thinned=self.experiment is None,
            held_out=self._held_out if self.test_path else None,
        )

    def _held_out(self, schema: Schema) -> Scorer:
        from torch_adadmm.prediction.held_out import HeldOut
        from torch_adadmm.problems.train import as_fitted

        assert self.test_path is not None
        targets = self.config["data"]["test_target_path"]
        return HeldOut(self.test_path, targets and user_path(targets), schema, as_fitted(self.settings, schema).problem)


def provisional_settings(config: dict[str, Any]) -> Settings:
    values = settings_values(Settings, config)
    if values["workers"] == "auto":
        # Only torch can count the GPUs, so take a number that no other setting objects to.
        arrivals = values["admm"].min_arrivals
        values["workers"] = max(values["replicas"], 1 if arrivals == "auto" else arrivals)
    return Settings(**values)


def check_without_torch(config: dict[str, Any]) -> None:
    """Refuses most mistakes before torch is imported, which takes seconds."""
    settings = provisional_settings(config)
    _check_resume(config)
    source, _ = _source(config["data"]), _output_dir(config["output_dir"])
    if config["experiment"] is not None:
        if settings.method == "newton":
            raise InputError("An experiment is one of the paper's ADMM. Leave method=newton out.")
        check_count("data.features", config["data"]["features"])
        if source != Source(None, classify=False) or config["data"]["test_path"] is not None:
            raise InputError("An experiment generates its own data. Leave out every data.* key but data.features.")
    elif config["data"]["features"] is not None:
        raise InputError("data.features is the width of an experiment's data. Leave it out, or choose an experiment.")
    if settings.transport == "torchrun":
        raise InputError("transport=torchrun is for scripts. Leave it out: under torchrun, rank0_works=true does that.")
    if current_rank() is None:
        check_source(source, 1)
        check_width(source)
    else:
        _check_ranks(config["workers"], settings.transport, settings.rank0_works)


def make_job(
    number: int, variant: Variant, config: dict[str, Any], *, in_sweep: bool, preset: Preset | None = None
) -> Job:
    from torch_adadmm.losses import LOSSES

    if config["workers"] == "auto":
        workers = world_size() - (not config["rank0_works"]) if current_rank() is not None else _own_workers(config)
        config = config | {"workers": workers}
    settings = Settings(**settings_values(Settings, config))
    check_choice("problem.loss", settings.problem.loss, *LOSSES)
    loss = LOSSES[settings.problem.loss]
    return Job(
        number=number,
        name=variant.name if in_sweep else "",
        source=replace(_source(config["data"]), classify=loss.classifies, supervised=loss.supervised),
        settings=settings,
        output_dir=_output_dir(config["output_dir"]),
        overwrite=config["overwrite"],
        variant=variant,
        config=config,
        experiment=None if config["experiment"] is None else _experiment(config),
        preset=preset,
    )


def _own_workers(config: dict[str, Any]) -> int:
    from torch_adadmm.transport.devices import default_workers, for_data

    device, backend = config["device"], config["backend"]
    if config["experiment"] is None:
        device = for_data(device, _source(config["data"]).about_entries(), backend)
    return default_workers(device, backend)


def _check_ranks(wanted: int | str, transport: str, rank0_works: bool) -> None:
    workers = world_size() - (not rank0_works)
    if workers < 1:
        raise InputError(
            "Under torchrun, rank 0 is the master and holds no data. Use --nproc-per-node=2 or more, "
            "or rank0_works=true."
        )
    if wanted not in ("auto", workers) and rank0_works:
        raise InputError(f"workers={wanted}, but torchrun started {workers} ranks, and all work. Leave workers out.")
    if wanted not in ("auto", workers):
        raise InputError(
            f"workers={wanted}, but torchrun started {world_size()} ranks: a master and {workers} more. "
            "Leave workers out, or start one rank more than there are workers."
        )
    if transport != "processes":
        raise InputError(f"transport={transport} would leave torchrun's ranks idle. Leave it out, or use adadmm.")


def _check_resume(config: dict[str, Any]) -> None:
    check_number("checkpoint.seconds", config["checkpoint"]["seconds"], 0)
    if config["resume"] != "auto" and not isinstance(config["resume"], bool):
        raise InputError(f"resume must be auto, true or false, not {config['resume']!r}.")
    if config["resume"] is True and config["overwrite"]:
        raise InputError("resume=true continues the earlier run, and overwrite=true replaces it. Leave one out.")


def _experiment(config: dict[str, Any]) -> "Experiment":
    from torch_adadmm.experiments import EXPERIMENTS

    check_choice("experiment", config["experiment"], *EXPERIMENTS)
    return EXPERIMENTS[config["experiment"]](config["data"]["features"], config["seed"])


def _source(data: dict[str, Any]) -> Source:
    drop, categorical = (() if data[key] is None else as_tuple(data[key]) for key in ("drop", "categorical"))
    chosen = {key: data[key] for key in ("target", *(role.name for role in ROLES))}
    single = {f"data.{key}": (column,) for key, column in chosen.items() if column is not None}
    if isinstance(chosen["target"], list | tuple):
        single["data.target"] = chosen["target"] = tuple(chosen["target"])
        if not chosen["target"]:
            raise InputError("data.target is an empty list. Name some columns, or leave the key out.")
    for key, columns in (single | {"data.drop": drop, "data.categorical": categorical}).items():
        for column in columns:
            if type(column) not in (str, int):
                raise InputError(
                    f"{key} takes a column's name or position, not {column!r}. If that is a name, put it in quotes."
                )
    if data["sheet"] is not None and type(data["sheet"]) not in (str, int):
        raise InputError(f"data.sheet takes a name or a position, not {data['sheet']!r}. Put a name in quotes.")
    for key in data:
        if key.endswith("path") and data[key] == "":
            raise InputError(f"data.{key} is empty. Name a file, or leave the key out.")
    marks = MARKS | {"point": ".", "\\t": "\t"}
    return Source(
        data["path"],
        classify=False,
        drop=drop,
        categorical=categorical,
        missing_target=data["missing_target"],
        date_order=data["date_order"],
        sheet=data["sheet"],
        delimiter=marks.get(data["delimiter"], data["delimiter"]),
        decimal=marks.get(data["decimal"], data["decimal"]),
        **chosen,
        **{key: data[key] for key in ("missing", "header", "encoding", "zero_based")},
        **{key: data[key] for key in ("target_path", "validation_path", "validation_target_path")},
    )


def _output_dir(text: str | None) -> Path | None:
    if text == "":
        raise InputError("output_dir is empty. Name a folder, or leave the key out.")
    if text is None:
        return None
    return Path(text).expanduser() if text.startswith("~/") else Path(text)
