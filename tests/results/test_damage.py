"""A damaged file gives the original result or a ``DataError``, and never anything else."""

import json
from pathlib import Path

import numpy as np
import pytest
from safetensors.torch import save

import pyroda
from pyroda.results.storage import contents, files, tree
from tests.support.chain import DATA, chain

FIXTURES = Path(__file__).parents[1] / "fixtures"


def fingerprint(posterior):
    tensors = {}
    description = json.dumps(tree.encode(contents.describe(posterior), "", tensors))
    return description, {k: (v.dtype, v.shape, v.numpy().tobytes()) for k, v in tensors.items()}


def damaged(content, generator):
    header = 8 + int.from_bytes(content[:8], "little")
    own, kind = bytearray(content), generator.integers(6)
    place = generator.integers(header if generator.random() < 0.7 else len(content))
    if kind < 3:
        own[place] ^= 1 << generator.integers(8)
    elif kind == 3:
        own[place : place + 4] = generator.bytes(4)
    elif kind == 4:
        del own[place : place + generator.choice([1, 8, len(own)])]
    else:
        own.insert(place, generator.integers(256))
    return own


@pytest.mark.parametrize(
    "engine",
    [pyroda.KalmanSmoother(), pyroda.ParticleFilter(5, seed=0)],
    ids=["kalman", "particles"],
)
def test_random_damage(engine, tmp_path):
    path, generator, refused = tmp_path / "result", np.random.default_rng(0), 0
    engine.run(chain(), list(DATA)).save(path)
    content, original = path.read_bytes(), fingerprint(pyroda.load(path))
    for _ in range(1500):
        path.write_bytes(damaged(content, generator))
        try:
            assert fingerprint(pyroda.load(path)) == original
        except pyroda.DataError:
            refused += 1
    assert refused > 1400


@pytest.mark.parametrize(
    "source", sorted(FIXTURES.glob("*.safetensors")), ids=lambda path: path.stem
)
def test_a_changed_dtype_is_noticed_in_every_version(source, tmp_path):
    content, path = source.read_bytes(), tmp_path / "result"
    places = [at for at in range(len(content)) if content[at : at + 5] == b'"F64"']
    checked = 0
    for at in places:
        key = content[:at].rpartition(b'":{')[0].rpartition(b'"')[2]
        if source.stem.startswith("version-1") and key.startswith(
            (b"/diagnostics", b"/parameters")
        ):
            continue  # which may have any dtype
        path.write_bytes(content[:at] + b'"I64"' + content[at + 5 :])
        with pytest.raises(pyroda.DataError):
            pyroda.load(path)
        checked += 1
    assert checked > 5


def test_limits(tmp_path, monkeypatch):
    path, description = tmp_path / "deep", "[" * 100_000 + "]" * 100_000
    metadata = {"format": files.FORMAT, "version": "2", "description": description}
    path.write_bytes(save({}, metadata | {"crc32": files._checksum(2, description, {})}))
    with pytest.raises(pyroda.DataError, match="nested more than 100 deep"):
        pyroda.load(path)
    monkeypatch.setattr(files, "capacity", lambda device: 1000)
    with pytest.raises(pyroda.DataError, match="more than this machine's memory"):
        pyroda.load(path)
