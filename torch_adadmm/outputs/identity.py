"""What makes two runs the same, and words for how they differ."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from torch_adadmm.data.roles import ROLES
from torch_adadmm.outputs.record import flatten
from torch_adadmm.run.settings import Settings

# A key that a file lacks was added by a later release, whose default is to behave as before.
DEFAULTS = flatten(asdict(Settings(workers=1)))


@dataclass(frozen=True)
class Identity:
    settings: dict[str, Any]  # by dotted key
    data: dict[str, Any]  # the data.* keys; they only explain a difference, as a file may be moved
    fingerprint: str | None = None  # None until the data has been read

    def difference(self, now: "Identity", *, problem_only: bool) -> str | None:
        """What a folder with this identity holds, if `now` is something else."""
        generated = self.settings.get("experiment") and now.settings.get("experiment")
        problem = [
            key
            for key in {**now.settings, **self.settings}
            if key.startswith("problem.")
            or key in ("experiment", "data.features")
            or (generated and key in ("workers", "seed"))  # these two decide which rows an experiment draws
        ]
        keys = problem if problem_only else list(dict.fromkeys([*now.settings, *problem]))
        if changes := _changes(keys, DEFAULTS | self.settings, DEFAULTS | now.settings):
            return f"another run: {changes}"
        if self.fingerprint and now.fingerprint and self.fingerprint != now.fingerprint:
            content = f"the content of {now.data.get('data.path') or 'the data'} has changed"
            keys = [*dict.fromkeys([*self.data, *(role.key for role in ROLES)])]  # an earlier release knew fewer roles
            return f"a run on other data: {_changes(keys, self.data, now.data) or content}"
        return None


def _changes(keys: Iterable[str], before: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    changed = (key for key in keys if before.get(key) != now.get(key))
    return "; ".join(f"{key} was {_shown(before.get(key))}, and is now {_shown(now.get(key))}" for key in changed)


def _shown(value: Any) -> str:
    return "unset" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
