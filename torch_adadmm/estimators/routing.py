"""scikit-learn's metadata routing, for the estimators that hold a splitter and perhaps a scorer."""

from typing import Any, ClassVar

from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from torch_adadmm.errors import InputError


class Router(BaseEstimator):
    """`groups` reach the splitter, and `sample_weight` the scorer, even without routing or a request."""

    # A meta-estimator passes the groups on if the splitter asks for them.
    __metadata_request__fit: ClassVar = {"groups": False}

    cv: Any

    def _splitter(self) -> Any:
        return self.cv

    def _asking_scorer(self) -> Any:
        """The scorer, if requests have been set on it."""
        return None

    def get_metadata_routing(self) -> MetadataRouter:
        own, router = super().get_metadata_routing(), MetadataRouter(owner=type(self).__name__)
        router.add(splitter=self._splitter(), method_mapping=MethodMapping().add(caller="fit", callee="split"))
        if (scorer := self._asking_scorer()) is not None:
            mapping = MethodMapping().add(caller="fit", callee="score").add(caller="score", callee="score")
            router.add(scorer=scorer, method_mapping=mapping)
            if own.score.requests["sample_weight"] is None:  # the scorer's request stands for it
                own.score.add_request(param="sample_weight", alias=False)
        return router.add_self_request(own)

    def _route_fit(self, sample_weight: Any, groups: Any, params: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        """The arguments of the splitter, and those of the scorer."""
        split, score = _given(groups=groups), _given(sample_weight=sample_weight)
        if not self._is_routing("fit", params):
            return split, score
        router = self.get_metadata_routing()
        router.validate_metadata(method="fit", params=params)
        routed = router.route_params(caller="fit", params=split | score | params)
        return split | routed.splitter.split, routed.scorer.score if "scorer" in routed else score

    def _route_score(self, sample_weight: Any, params: dict[str, Any]) -> dict[str, Any]:
        """The arguments of the scorer."""
        score = _given(sample_weight=sample_weight)
        if not self._is_routing("score", params):
            return score
        if self._asking_scorer() is not None:
            return process_routing(self, "score", **score, **params).scorer.score
        self.get_metadata_routing().validate_metadata(method="score", params=params)
        return score

    def _is_routing(self, method: str, params: dict[str, Any]) -> bool:
        enabled = get_config()["enable_metadata_routing"]
        if params and not enabled:
            raise InputError(
                f"{type(self).__name__}.{method} has no argument {', '.join(params)}. Passing one on to a splitter or "
                "a scorer is only supported if enable_metadata_routing=True, in sklearn.set_config."
            )
        return enabled


def _given(**arguments: Any) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


def require_shareable(params: dict[str, Any], *shareable: str) -> None:
    if others := [name for name in params if name not in shareable]:
        raise InputError(f"The ranks of a script do not share {', '.join(others)} for cross-validation. Leave it out.")
