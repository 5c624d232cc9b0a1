"""A sweep compares settings of one method. With method=auto, a key such as admm.tau would change it between jobs."""

from collections.abc import Sequence
from typing import Any

from torch_adadmm.cli.job import provisional_settings


def runs_admm(config: dict[str, Any]) -> bool:
    """As far as the keys tell. The data can still make it so, for a wide SVM."""
    settings = provisional_settings(config)
    return not settings.strategy.newton or config["experiment"] is not None or bool(settings.asks_for_admm())


def with_one_method(configs: Sequence[dict[str, Any]], peers: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """ADMM for all that leave it open, if one of their peers that does so would run it."""
    admm = any(peer["method"] == "auto" and runs_admm(peer) for peer in peers)
    return [config | {"method": "admm"} if admm and config["method"] == "auto" else config for config in configs]
