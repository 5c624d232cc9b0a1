"""Turns what Hydra and OmegaConf raise into one line that names the key and the way out."""

import difflib
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

from hydra.core.config_loader import ConfigLoader
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException, ValidationError
from yaml import YAMLError

from torch_adadmm.cli.quoting import for_the_shell
from torch_adadmm.cli.schema import SCHEMA
from torch_adadmm.errors import InputError
from torch_adadmm.outputs.record import flatten

KINDS = {"Integer": "a whole number", "Float": "a number", "bool": "true or false"}
PLUGINS = {"joblib": "joblib", "submitit_local": "submitit", "submitit_slurm": "submitit"}


@contextmanager
def explained_syntax(line: str) -> Iterator[None]:
    try:
        yield
    except HydraException as error:
        if "=" not in line:
            raise InputError(
                f"{line!r} is not of the form key=value. To name a file, write {shlex.quote(f'data.path={line}')}."
            ) from None
        reason = re.sub(
            "^LexerNoViableAlt.*", "it holds a character that Hydra takes only in quotes", _first_line(error)
        )
        raise InputError(
            f"{line!r} cannot be read: {reason}. If the value is text, quote it: {for_the_shell(line)}."
            + " In a list or a sweep, quote each value." * ("," in line)
        ) from None


@contextmanager
def explained(loader: ConfigLoader) -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, YAMLError, ValueError) as error:
        raise InputError(_explain(error, loader)) from None


def _explain(error: BaseException, loader: ConfigLoader) -> str:
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        if group == "hydra/launcher" and choice in PLUGINS:
            return f"hydra/launcher={choice} needs a plugin. Install it: pip install hydra-{PLUGINS[choice]}-launcher."
        if group == "hydra/sweeper" and choice == "optuna":
            return "hydra/sweeper=optuna needs a plugin. Install it: pip install hydra-optuna-sweeper."
        if not group:
            return f"There is no config named {choice!r}. Correct --config-name or --config-dir."
        if options := loader.get_group_options(group):
            return f"{group} must be one of {', '.join(options)}, not {choice!r}."
    cause = error if isinstance(error, OmegaConfBaseException) else error.__cause__
    if isinstance(cause, OmegaConfBaseException) and cause.full_key:
        key, reason = str(cause.full_key), _first_line(cause)
        if isinstance(cause, ConfigAttributeError | ConfigKeyError):
            # The error knows the key only as far as its first wrong part.
            typed = re.match(r"Could not override '(.+?)'", str(error))
            return _unknown_key(typed[1] if typed else key)
        if isinstance(cause, ValidationError):
            for kind, wanted in KINDS.items():
                if wrong := re.match(
                    rf"Value ('.*?')(?: of type .*)? (?:could not be|is not a valid) .*{kind}", reason
                ):
                    return f"{key} must be {wanted}, not {wrong[1]}."
        return f"{key}: {reason}."
    if unknown := re.search(r"ConfigKeyError raised.*?full_key: (\S+)", str(error), re.DOTALL):  # in a config file
        return _unknown_key(unknown[1])
    return f"The config cannot be composed: {' '.join(str(error).split())}"


def _unknown_key(key: str) -> str:
    keys = list(flatten(cast(dict[str, Any], OmegaConf.to_container(OmegaConf.structured(SCHEMA)))))
    same_ending = [known for known in keys if known.rpartition(".")[2] == key.rpartition(".")[2]]
    close = same_ending or difflib.get_close_matches(key, [*keys, "problem", "solver"], n=1)
    advice = f"Did you mean {' or '.join(close)}?" if close else "`adadmm --cfg job` lists the keys."
    return f"There is no key {key}. {advice}"


def _first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".")
