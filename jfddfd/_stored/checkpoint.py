"""Checkpoints of a run, through Orbax.

The folder holds one Orbax checkpoint, named by a serial number, and briefly two during a
save. Orbax writes under a temporary name and renames, so a kill leaves the older one whole. Each has
the run's leaves as raw bytes (`arrays`), and a description of them with a checksum (`about`).
The formats differ in those leaves alone.
"""

import hashlib
import itertools
import json
import math
import os
import pathlib
import re
import shutil
import tempfile
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfddfd import _checks
from jfddfd._stored.leaves import by_name
from jfddfd.states import RunState

FORMAT_VERSION = 4


class Checkpoint:
    """The checkpoint folder of one run."""

    def __init__(self, folder: str | os.PathLike[str], every: float) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be the path of a folder, got {folder!r}.")
        if re.match(r"[A-Za-z][\w+.-]+:/", os.fspath(folder)):
            raise ValueError(
                f"`checkpoint` must be a local folder, got {folder!r}. Mount the storage, or copy from it."
            )
        try:
            import orbax.checkpoint
        except ImportError as error:
            raise ImportError("`checkpoint` needs Orbax: pip install orbax-checkpoint") from error
        self._orbax = orbax.checkpoint
        path = pathlib.Path(folder)
        self._folder = (path if os.path.exists(path) else path.expanduser()).absolute()
        self._every, self._saved = every, time.perf_counter()
        if os.path.isfile(self._folder):
            raise ValueError(f"`checkpoint` must name a folder, but {self._folder} is a file.")

    def check_writable(self) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self._folder) as file:
                file.write(b"0")
        except OSError as error:
            raise ValueError(
                f"`checkpoint` must name a folder that can be written, but {self._folder} cannot: {error.strerror}."
            ) from error

    def is_due(self) -> bool:
        return time.perf_counter() - self._saved >= self._every

    def exists(self) -> bool:
        return bool(self._serials())

    def save(self, run: RunState, parameters: list[str], more: dict[str, Any]) -> None:
        """`parameters` describes the leaves of x, which the run holds only as blocks. `more` has further leaves."""
        older = self._serials()
        leaves = {name: np.asarray(_checks.without_typed_key(leaf)) for name, leaf in (by_name(run) | more).items()}
        data = np.concatenate([np.ravel(leaf).view(np.uint8) for leaf in leaves.values()])
        state = [f"{name} {leaf.dtype}{list(leaf.shape)}" for name, leaf in leaves.items()]
        about = {"format_version": FORMAT_VERSION, "sha256": _digest(data), "parameters": parameters, "state": state}
        args = self._orbax.args
        self._folder.mkdir(parents=True, exist_ok=True)
        with self._checkpointer() as checkpointer:
            checkpointer.save(
                self._path(max(older, default=0) + 1),
                args.Composite(arrays=args.StandardSave({"bytes": data}), about=args.JsonSave(about)),
            )
        if jax.process_index() == 0:
            for serial in older:
                shutil.rmtree(self._path(serial))
        self._saved = time.perf_counter()

    def load(self, parameters: list[str]) -> dict[str, np.ndarray]:
        """The leaves of the newest saved run, by name."""
        about = self._restore(about=self._orbax.args.JsonRestore())["about"]
        version = about.get("format_version") if isinstance(about, dict) else None
        if version not in range(1, FORMAT_VERSION + 1):
            raise self.refusal(f"has format version {version}, and this jfddfd reads up to version {FORMAT_VERSION}")
        for old, new in itertools.zip_longest(about.get("parameters", []), parameters, fillvalue="nothing"):
            if old != new:
                raise self.refusal(f"belongs to another problem (it has {old} where this call has {new})")
        try:
            lines = [re.findall(r"(?s)^(.*) (\w+)(\[[\d, ]*\])$", line)[0] for line in about["state"]]
            leaves = {name: (jnp.dtype(dtype), json.loads(shape)) for name, dtype, shape in lines}
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise self.refusal("is damaged (its description cannot be read)") from error
        ends = np.cumsum([math.prod(shape) * dtype.itemsize for dtype, shape in leaves.values()])
        blank = {"bytes": np.empty(ends[-1], np.uint8)}
        data = np.asarray(self._restore(arrays=self._orbax.args.StandardRestore(blank))["arrays"]["bytes"])
        if _digest(data) != about.get("sha256"):
            raise self.refusal("is damaged (its checksum differs)")
        parts = zip(leaves.items(), np.split(data, ends[:-1]), strict=True)
        return {name: part.copy().view(dtype).reshape(shape) for (name, (dtype, shape)), part in parts}

    def _restore(self, **items: Any) -> Any:
        try:
            with self._checkpointer() as checkpointer:
                return checkpointer.restore(self._path(max(self._serials())), self._orbax.args.Composite(**items))
        except Exception as error:  # Orbax and TensorStore raise many kinds.
            raise self.refusal(f"is damaged ({type(error).__name__})") from error

    def _checkpointer(self) -> Any:
        return self._orbax.Checkpointer(self._orbax.CompositeCheckpointHandler())

    def _path(self, serial: int) -> pathlib.Path:
        return self._folder / f"jfddfd-{serial}"

    def _serials(self) -> list[int]:
        suffixes = (path.name.removeprefix("jfddfd-") for path in self._folder.glob("jfddfd-*"))
        return [int(suffix) for suffix in suffixes if suffix.isdigit()]

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint in {self._folder} {reason}. It was left as it is. "
            "Give `checkpoint` another folder, or remove this one to start again."
        )


def _digest(data: np.ndarray) -> str:
    return hashlib.sha256(data.tobytes()).hexdigest()
