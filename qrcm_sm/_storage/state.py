"""The saved state of a result, field by field. Changing a key needs a new version."""

from __future__ import annotations

import io
import json
import os
import shutil
import uuid
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from .._inference.estimate import Fit
from .._inference.factored import Covariance
from .._messages import InputError
from .._solver.table import Piecewise
from .._spec.basis import Basis, Piece
from .._spec.design import Design, Factor
from .._spec.expression import Expression
from .._spec.level import LevelSpec
from .._spec.sample import Sample
from .._spec.specification import Specification
from .values import Reader, Unsavable, Writer

if TYPE_CHECKING:
    from .._model import _Model
    from .._results.results import QRCMResults

FORMAT = "qrcm_sm"
VERSION = 1

# Each record, and the attributes that are saved under their own names.
_RECORDS: dict[str, tuple[type, str]] = {
    "specification": (
        Specification,
        "panel formula response levels group_labels nobs n_groups dropped aliased",
    ),
    "level": (LevelSpec, "number design basis mask"),
    "design": (Design, "names terms factors blocks"),
    "factor": (Factor, "expression levels by_row"),
    "expression": (Expression, "label source variables captured learnt"),
    "basis": (Basis, "pieces columns names terms knots"),
    "piece": (Piece, "label source table"),
    "piecewise": (Piecewise, "nodes poly"),
    "covariance": (Covariance, "root signs"),
    "sample": (Sample, "y x z weights codes time index rows"),
    "fit": (
        Fit,
        "params cov cov_type method converged iterations losses unit effects pull u v notes "
        "failed_reps bias_correction",
    ),
}
_DERIVED = {
    "effect_noise": "_effect_noise",
    "crossing_lengths": "_crossing_lengths",
    "fingerprint": "_fingerprint",
}


class _StateWriter(Writer):
    def __call__(self, value: Any) -> Any:
        if isinstance(value, Expression):
            for name, item in (*value.captured.items(), (value.label, value.learnt)):
                _refuse_unsavable(name.removesuffix("()"), item, value.label)
        for kind, (cls, fields) in _RECORDS.items():
            if type(value) is cls:
                return {kind: [[name, self(getattr(value, name))] for name in fields.split()]}
        return super().__call__(value)


def _refuse_unsavable(name: str, value: Any, label: str) -> None:
    try:
        Writer()(value)
    except Unsavable:
        raise InputError(
            f"Cannot save {name!r}, which the formula uses in {label!r}: only plain values and "
            "functions of installed libraries can be saved. Compute that term as a column of "
            "the data, and fit again."
        ) from None


class _StateReader(Reader):
    def __call__(self, value: Any) -> Any:
        if isinstance(value, dict) and (kind := next(iter(value))) in _RECORDS:
            return _RECORDS[kind][0](**dict(self(value[kind])))
        return super().__call__(value)


def reduce(model: _Model, res: QRCMResults | None = None) -> tuple[Any, ...]:
    """Return a pickle's recipe that names only the public `load`."""
    buffer = io.BytesIO()
    save(model, res, buffer)
    return load, (io.BytesIO(buffer.getvalue()),)


def save(
    model: _Model, res: QRCMResults | None, target: str | os.PathLike[str] | IO[bytes]
) -> None:
    """Write a model and its results, if any. A path is replaced only once the file is whole."""
    write, results = _StateWriter(), (res, res._plain) if res else ()
    try:
        state = {
            "format": FORMAT,
            "version": VERSION,
            "specification": write(model._spec),
            "sample": write(model._rows),
            "fits": [
                {"fit": write(one._fit), **{k: write(getattr(one, a)) for k, a in _DERIVED.items()}}
                for one in filter(None, results)
            ],
        }
    except Unsavable as error:
        raise InputError(
            f"Cannot save the label {error}. Convert the index, groups and categories to "
            "numbers, text or dates, and fit again."
        ) from None
    if not isinstance(target, str | os.PathLike):
        _write_zip(target, state, write)
        return
    path = Path(target).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {path.parent} does not exist.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            _write_zip(file, state, write)
            file.flush()
            os.fsync(file.fileno())
        if path.is_file():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _write_zip(file: IO[bytes], state: dict[str, Any], write: Writer) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("state.json", json.dumps(state), zipfile.ZIP_DEFLATED)
        for name, array in write.arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load(fname: str | os.PathLike[str] | IO[bytes]) -> Any:
    """Read results that ``save`` wrote, in this release or an earlier one.

    The file holds the formula, which is code and runs when you predict. Load only files
    that you trust, as with a pickle.

    Parameters
    ----------
    fname : path or binary file
        The file.

    Returns
    -------
    QRCMResults or PanelQRCMResults
        Results that summarise and predict as the saved ones did.

    Examples
    --------
    >>> import io
    >>> import qrcm_sm as qr
    >>> res = qr.iqrL("y ~ x", qr.datasets.simulation1(rng=0), groups="id").fit()
    >>> file = io.BytesIO()
    >>> res.save(file)
    >>> qr.load(file).params.equals(res.params)
    True
    """
    from .._model import QRCM, PanelQRCM

    source = Path(fname).expanduser() if isinstance(fname, str | os.PathLike) else fname
    try:
        with zipfile.ZipFile(source) as archive:
            state = json.loads(archive.read("state.json"))
            _check_version(state)
            arrays = {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                for name in archive.namelist()
                if name.endswith(".npy")
            }
        read = _StateReader(arrays)
        spec, sample = read(state["specification"]), read(state["sample"])
        fits = [read(entry["fit"]) for entry in state["fits"]]
        model = (PanelQRCM if spec.panel else QRCM)._restore(spec, sample)
        if not fits:
            return model
        fit = replace(fits[0], uncorrected=fits[1]) if len(fits) == 2 else fits[0]
        res = model._results_class(model, fit)
        for one, entry in zip((res, res._plain), state["fits"], strict=False):
            vars(one).update({attribute: read(entry[key]) for key, attribute in _DERIVED.items()})
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{fname} is not a whole file written by save(). If it was pickled, read it with "
            "pickle.load; if it is damaged, save it again."
        ) from error
    return res


def _check_version(state: dict[str, Any]) -> None:
    if state["format"] != FORMAT:
        raise ValueError(state["format"])
    if state["version"] > VERSION:
        raise InputError(
            f"This file has format version {state['version']}, and this release reads up to "
            f"version {VERSION}. Upgrade qrcm_sm."
        )
