"""Reads data whose rows are spread over workers.

Every worker calls `read_part` and sends the part's summary. The master, which may see no file, merges the summaries
with `agree`. Every worker then encodes its part under that schema, so all use the same columns and classes.
`settle` leads those steps, and has the workers survey all their cells if the first rows have misled them.
"""

from torch_adadmm.data.census import Census, ColumnCensus, Group, Spot
from torch_adadmm.data.distinct import Distinct
from torch_adadmm.data.kinds import Kinds
from torch_adadmm.data.layout import Layout
from torch_adadmm.data.one_hot import Tally
from torch_adadmm.data.part import Part, Rows
from torch_adadmm.data.profile import ColumnProfile, Profile
from torch_adadmm.data.read import read_part
from torch_adadmm.data.schema import PartSummary, Schema, agree
from torch_adadmm.data.settling import Doubt, find_profile, settle, try_part
from torch_adadmm.data.source import Source, check_source
from torch_adadmm.data.survey import survey_part

WIRE_TYPES = (Layout, PartSummary, Schema, Tally, Source, Kinds, Doubt, Census, ColumnCensus, Group, Spot, Distinct)

__all__ = [
    "WIRE_TYPES",
    "Census",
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
    "find_profile",
    "read_part",
    "settle",
    "survey_part",
    "try_part",
]
