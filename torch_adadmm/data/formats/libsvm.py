"""Lines of the form `label [qid:n] index:value index:value ... [# comment]`."""

import re

import numpy as np

from torch_adadmm.data.cells import is_finite, quote
from torch_adadmm.data.chunk import Chunk, MalformedBlock, digest_of, require_finite
from torch_adadmm.data.encoding.arrow import substrings, to_labels, to_numpy
from torch_adadmm.data.formats.textfile import Head
from torch_adadmm.data.limits import MAX_WIDTH

INDEX_ZERO = "has index 0, but the columns are being counted from 1"
_COMMENT, _QID = re.compile(rb"#[^\n]*"), re.compile(rb"qid:(?<=[ \t]qid:)[^\s:]+")
_INDEX_ZERO = re.compile(rb"[ \t]0+:")
_COLON, _LINE_FEED = b":\n"
_IS_TEXT = bytes(byte not in b" \t\r\n:" for byte in range(256))


def without_comments(head: Head) -> Head:
    """The head as a LIBSVM parser sees it."""
    bare = _bare("\n".join(head.lines).encode()).decode().split("\n")
    kept = [at for at, line in enumerate(bare) if line.strip()]
    return Head([bare[at] for at in kept], [head.offsets[at] for at in (*kept, -1)])


def shows_zero_based(head: Head) -> bool:
    """By an index 0, or by the comment that scikit-learn writes."""
    declared = "# Column indices are zero-based" in head.lines[:5]
    return declared or bool(_INDEX_ZERO.search(_bare("\n".join(head.lines).encode())))


class LibsvmParser:
    block_bytes = 1 << 18  # the work arrays are many times this, and are fastest while they fit the cache

    def __init__(
        self, classify: bool, supervised: bool = True, zero_based: bool = False, width: int = MAX_WIDTH
    ) -> None:
        """`width` is the most columns that the file may have."""
        self.classify, self.supervised = classify, supervised
        self.first, self.last = 1 - zero_based, width - zero_based

    def parse(self, data: bytes) -> Chunk:
        from scipy.sparse import csr_array

        data = b"\n" + _bare(data)  # now every token has a byte on each side, and every line a line feed before it
        starts, ends, label_at, index_at = _tokens(data)
        labels = substrings(data, starts[label_at], ends[label_at])
        indices = to_numpy(substrings(data, starts[index_at], ends[index_at]).cast("int32"), np.int32)
        values = to_numpy(substrings(data, starts[index_at + 1], ends[index_at + 1]).cast("float64"), np.float64)
        if indices.min(initial=self.first) < self.first or indices.max(initial=0) > self.last:
            raise MalformedBlock("an index is out of range")
        indices = indices - self.first

        row_starts = np.append(np.searchsorted(index_at, label_at), len(index_at)).astype(np.int32)
        shape = len(label_at), int(indices.max(initial=-1)) + 1
        features = csr_array((require_finite(values).copy(), indices, row_starts), shape=shape)
        features.sort_indices()
        if not features.has_canonical_format:
            raise MalformedBlock("an index is repeated")
        if not self.supervised:
            return Chunk(features, np.zeros(len(label_at)), digest_of(data.split(b"\n")))
        # Classes must be numbers too, or a stray word on a line of its own would pass for a row of a new class.
        numbers = require_finite(to_numpy(labels.cast("float64"), np.float64))
        return Chunk(features, to_labels(labels) if self.classify else numbers, digest_of(data.split(b"\n")))

    def fault(self, line: str) -> str | None:
        label, *pairs = re.split(r"[ \t\r]+", _bare(line.encode()).decode().strip(" \t\r"))
        if not label:
            return None
        if ":" in label:
            return f"the line starts with {quote(label)}. Put the row's label before its index:value pairs."
        if self.supervised and not is_finite(label):
            return f"the label is {quote(label)}. Make it one finite number, or remove the line."
        seen = set()
        for pair in pairs:
            match = re.fullmatch(r"0*([0-9]+):([^:]+)", pair)
            if match is None:
                return f"{quote(pair)} is not an index:value pair such as 3:0.5. Correct it, or remove the line."
            index, value = match.groups()
            if index == "0" and self.first:
                return (
                    f"{quote(pair)} {INDEX_ZERO}. If the training data counts from 0, train with data.zero_based=true."
                )
            if len(index) > 10 or int(index) > self.last:
                return (
                    f"{quote(pair)} has an index above {self.last:,}, the limit for data of this size. "
                    "Number the columns without gaps, or hash them into fewer."
                )
            if index in seen:
                return f"column {index} appears twice. Keep one of its values."
            if not is_finite(value):
                return f"column {index} holds {quote(value)}. Make it a finite number, or remove the pair."
            seen.add(index)
        return None


def _bare(data: bytes) -> bytes:
    """Without comments and query ids, which only ranking uses."""
    if b"#" in data:
        data = _COMMENT.sub(b"", data)
    return _QID.sub(b"", data) if b"q" in data else data


def _tokens(data: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Where the tokens start and end, and which of them are labels and indices. A value follows each index."""
    text = np.frombuffer(data, np.uint8)
    is_text = np.frombuffer(data.translate(_IS_TEXT), np.bool_)
    edges = np.flatnonzero(is_text[1:] != is_text[:-1]) + 1
    starts, ends = edges[::2].copy(), edges[1::2]
    is_index, is_value = text[ends] == _COLON, text[starts - 1] == _COLON

    is_first = np.zeros(len(starts) + 1, np.bool_)
    is_first[np.searchsorted(starts, np.flatnonzero(text == _LINE_FEED))] = True
    is_first = is_first[:-1]

    one_role_each = (is_first.view(np.uint8) + is_index + is_value == 1).all()
    no_loose_colon = np.count_nonzero(text == _COLON) == np.count_nonzero(is_index) == np.count_nonzero(is_value)
    if not (one_role_each and no_loose_colon):
        raise MalformedBlock("a line is not a label followed by index:value pairs")
    return starts, ends, np.flatnonzero(is_first), np.flatnonzero(is_index)
