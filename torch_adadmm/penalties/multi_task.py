from dataclasses import replace
from typing import Self

import torch

from torch_adadmm.errors import InputError
from torch_adadmm.penalties.base import Terms
from torch_adadmm.penalties.group_lasso import GroupLasso


class MultiTask(GroupLasso):
    """Σ over columns of l1·‖w‖₂ + ½·l2·‖w‖₂², where w holds the column's coefficients for all targets or classes."""

    couples_targets = True

    @classmethod
    def build(cls, terms: Terms, *settings: object) -> Self:
        if terms.groups is not None or terms.bounds is not None:
            raise InputError("problem.penalty=multi_task takes neither groups nor bounds. Remove them.")
        width = (len(terms.l1) - terms.intercepts) // terms.outputs
        groups = torch.cat([torch.arange(width).repeat(terms.outputs), torch.full((terms.intercepts,), width)])
        return super().build(replace(terms, groups=groups, l1=terms.l1 / terms.outputs**0.5))
