"""Reads data whose rows are spread over workers.

Every worker calls `read_part` and sends the part's summary. The master, which may see no file, merges the summaries
with `agree`. Every worker then encodes its part under that schema, so all use the same columns and classes.
`infer_schema` leads those steps, and has the workers count all their cells if the first rows have misled them.
"""

from torch_adadmm.data.encoding.one_hot import Tally
from torch_adadmm.data.inference.cell_counts import CellCounts, ColumnCounts, Group, Spot
from torch_adadmm.data.inference.distinct import Distinct
from torch_adadmm.data.inference.profile import ColumnProfile, Profile
from torch_adadmm.data.inference.schema import PartSummary, Schema, agree
from torch_adadmm.data.kinds import Kinds
from torch_adadmm.data.layout import Layout
from torch_adadmm.data.reading.counting import count_part
from torch_adadmm.data.reading.part import Part, Rows, stored_entries
from torch_adadmm.data.reading.read import read_part
from torch_adadmm.data.reading.schema_inference import Doubt, find_profile, infer_schema, try_part
from torch_adadmm.data.source import Source, check_source

WIRE_TYPES = (Layout, PartSummary, Schema, Tally, Source, Kinds, Doubt, CellCounts, ColumnCounts, Group, Spot, Distinct)

__all__ = [
    "WIRE_TYPES",
    "CellCounts",
    "ColumnProfile",
    "Doubt",
    "Part",
    "PartSummary",
    "Profile",
    "Rows",
    "Schema",
    "Source",
    "agree",
    "check_source",
    "count_part",
    "find_profile",
    "infer_schema",
    "read_part",
    "stored_entries",
    "try_part",
]
