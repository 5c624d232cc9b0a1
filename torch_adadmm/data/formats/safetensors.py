"""safetensors files. Their library checks and describes one, and numpy then maps it, which the library would copy."""

import math
from pathlib import Path

import numpy as np

from torch_adadmm.data.cells import quote
from torch_adadmm.data.formats.array_names import Loaded, by_name
from torch_adadmm.errors import InputError

WAY = 'safetensors.torch.save_file({"X": X, "y": y}, file)'
_NUMPY_TYPES = {"BOOL": "?"} | {
    f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "FIU" for size in (1, 2, 4, 8)
}


def load_safetensors(path: Path, only_targets: bool) -> Loaded:
    from safetensors import SafetensorError, safe_open

    try:
        with safe_open(path, "numpy") as file:
            parts = {key: file.get_slice(key) for key in file.offset_keys()}
            forms = {key: (_dtype(path, key, part.get_dtype()), part.get_shape()) for key, part in parts.items()}
    except (SafetensorError, OSError) as error:
        is_short = any(
            words in str(error) for words in ("not fully covered", "header length", "too large", "too small")
        )
        cause = "its header claims more than the file holds, or less" if is_short else str(error)
        raise InputError(f"{path} is a damaged safetensors file: {cause}. Save or copy it again.") from None
    # The library has made sure that the arrays lie back to back, and end where the file does.
    content, arrays = np.asarray(np.memmap(path, np.uint8, "r")), {}
    for key, (dtype, shape) in reversed(forms.items()):
        start = len(content) - dtype.itemsize * math.prod(shape)
        content, arrays[key] = content[:start], content[start:].view(dtype).reshape(shape)
    return by_name(path, sorted(arrays), arrays.__getitem__, only_targets, WAY)


def _dtype(path: Path, key: str, name: str) -> np.dtype:
    if name == "BF16":
        from ml_dtypes import bfloat16

        return np.dtype(bfloat16)
    if name not in _NUMPY_TYPES:
        raise InputError(f"{path}: {quote(key)} has the type {name}. Save it in 16 bits or more, as with .half().")
    return np.dtype(_NUMPY_TYPES[name])
