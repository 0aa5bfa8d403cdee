"""The container: a safetensors file with a versioned JSON description, written atomically."""

from __future__ import annotations

import json
import os
import secrets
import shutil
import zlib
from pathlib import Path

import torch
from torch import Tensor

from pyroda.errors import DataError
from pyroda.results.posterior import Posterior
from pyroda.results.storage import contents, tree

FORMAT, VERSION = "pyroda.posterior", 1


def save(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    from safetensors.torch import save as serialize

    tensors: dict[str, Tensor] = {}
    with torch.no_grad():
        description = json.dumps(tree.encode(contents.describe(posterior), "", tensors))
    metadata = {"format": FORMAT, "version": str(VERSION), "description": description}
    metadata["crc32"] = _checksum(description, tensors)
    _replace(Path(path), serialize(tensors, metadata))


def _replace(path: Path, content: bytes) -> None:
    """Write beside the file and rename, so that a crash leaves the old one whole."""
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to '{path}': its folder does not exist.")
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.is_file():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], *, device: torch.device | str = "cpu") -> Posterior:
    """Read what ``posterior.save`` wrote. The file holds numbers and text, and never code.

    Raises:
        DataError: If the file is damaged, is not pyroda's, or comes from a newer release.
    """
    from safetensors import SafetensorError, safe_open

    with open(path, "rb"):  # so that a missing file gets Python's own error
        pass
    try:
        with safe_open(os.fspath(path), "pt") as file:
            metadata = file.metadata() or {}
            _check_format(path, metadata)
            # Copied, so that nothing depends on the file once it is closed.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise DataError(
            f"'{path}' is truncated, damaged, or not a file that posterior.save wrote ({error})."
        ) from error
    description = metadata.get("description", "")
    if metadata.get("crc32") != _checksum(description, tensors):
        raise DataError(f"'{path}' is damaged: its contents do not match its checksum.")
    tensors = {name: tensor.to(device) for name, tensor in tensors.items()}
    return contents.rebuild(tree.decode(json.loads(description), tensors))


def _check_format(path: object, metadata: dict[str, str]) -> None:
    version = metadata.get("version", "")
    if metadata.get("format") != FORMAT or not version.isdecimal():
        raise DataError(f"'{path}' is a safetensors file, but not one that posterior.save wrote.")
    if int(version) > VERSION:
        raise DataError(
            f"'{path}' has format version {version}, which is newer than this release of pyroda "
            f"reads (up to {VERSION}). Upgrade pyroda."
        )


def _checksum(description: str, tensors: dict[str, Tensor]) -> str:
    total = zlib.crc32(description.encode())
    for name in sorted(tensors):
        if tensors[name].numel():
            total = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy().data, total)
    return f"{total:08x}"
