"""Reads data whose rows are spread over workers.

Every worker calls `read_part` and sends the part's summary. The master, which may see no file, merges the summaries
with `agree`. Every worker then encodes its part under that schema, so all use the same columns and classes.
"""

from torch_adadmm.data.layout import Layout
from torch_adadmm.data.one_hot import Tally
from torch_adadmm.data.part import Part, Rows
from torch_adadmm.data.read import read_part
from torch_adadmm.data.schema import PartSummary, Schema, agree
from torch_adadmm.data.source import Source, check_source

WIRE_TYPES = (Layout, PartSummary, Schema, Tally)

__all__ = ["WIRE_TYPES", "Part", "PartSummary", "Rows", "Schema", "Source", "agree", "check_source", "read_part"]
