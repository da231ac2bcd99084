"""Draws as netCDF in ArviZ's layout: groups of variables over `chain` and `draw`."""

import io
import json
import re
from importlib.util import find_spec
from typing import Any

import numpy as np

from smcrun._version import __version__
from smcrun.results.stored import StoredRun
from smcrun.results.vectors import split, vectors
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError
from smcrun.support.extras import install_hint

_DIMENSIONS = ("chain", "draw")


def netcdf_bytes(run: StoredRun, cloud: dict[str, Array]) -> tuple[bytes, dict[str, str]]:
    """From a cloud of equal groups and weights. Also returns the names that had to change."""
    if not all(map(find_spec, ("xarray", "h5netcdf", "h5py"))):
        raise InputError(f"writing netCDF needs the extra 'arviz'. {install_hint('arviz')}")
    tree, renamed = data_tree(run, cloud)
    with io.BytesIO() as file:
        tree.to_netcdf(file, engine="h5netcdf")
        return file.getvalue(), renamed


def data_tree(run: StoredRun, cloud: dict[str, Array]) -> tuple[Any, dict[str, str]]:
    """The same in memory."""
    if not find_spec("xarray"):
        raise InputError(f"ArviZ's layout needs the extra 'arviz'. {install_hint('arviz')}")
    import xarray

    summary = run.summary
    about = {"inference_library": "smcrun", "inference_library_version": __version__}
    about |= {key: str(summary[key]) for key in ("command", "problem", "method", "status", "seed")}
    if evidence := summary.get("log_evidence"):
        about |= {"log_evidence": evidence["value"], "log_evidence_mc_error": evidence["mc_error"]}

    names, points = cloud["names"].tolist(), cloud["points"]
    if "derived" in cloud:
        names += cloud["derived_names"].tolist()
        points = np.hstack([points, cloud["derived"]])
    # The brackets in a regression's labels are part of its columns' names.
    layout = _layout(names, has_groups=summary["problem"] not in ("logistic", "zero-norm"))
    elements = {
        f"{name}_dim_0": _elements(x) for name, (x, is_vector) in layout.items() if is_vector
    }

    def dataset(variables: dict[str, Any]) -> Any:
        found = xarray.Dataset(variables, attrs=about)
        sizes = found.sizes.items()
        return found.assign_coords({x: elements.get(str(x), np.arange(size)) for x, size in sizes})

    chains = len(np.unique(cloud["groups"])) if "groups" in cloud else 1
    statistics = {"value": (_DIMENSIONS, cloud["values"].reshape(chains, -1))}
    groups = {
        "posterior": dataset(_variables(cloud, layout, points, names, chains)),
        "sample_stats": dataset(statistics),
    }
    if run.has("prior.npz"):
        prior = run.arrays("prior")
        if variables := _variables(cloud, layout, prior["points"], prior["names"].tolist(), 1):
            groups["prior"] = dataset(variables)
    wanted = {
        name: split(x[0])[0] if is_vector else x[0] for name, (x, is_vector) in layout.items()
    }
    return xarray.DataTree.from_dict(groups), {
        old: new for new, old in wanted.items() if old != new
    }


def _elements(labels: list[str]) -> Array:
    """A vector's coordinate: its positions, or the labels of its groups."""
    elements = np.array([split(label)[1] for label in labels])
    is_whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", one) for one in elements.tolist())
    return elements.astype(int) if is_whole else elements


def _layout(names: list[str], has_groups: bool = True) -> dict[str, tuple[list[str], bool]]:
    """By variable, its labels and whether it is a vector: beta[0], beta[1], ... make `beta`, and
    so do beta[north], beta[south], ..."""
    taken = set(names)
    joined = {
        name: labels
        for name, labels in vectors(names).items()
        if name not in taken
        and ((has_groups and labels[1:]) or labels == [f"{name}[{k}]" for k in range(len(labels))])
    }
    found: dict[str, tuple[list[str], bool]] = {}
    for label in names:
        name = split(label)[0]
        found |= {name: (joined[name], True)} if name in joined else {label: ([label], False)}
    # netCDF reads a slash as a path, and a variable cannot share its name with a dimension.
    reserved = {*_DIMENSIONS, *(f"{name}_dim_0" for name in found), "."}
    layout: dict[str, tuple[list[str], bool]] = {}
    for wanted, content in found.items():
        name = re.sub(r"[/\x00-\x1f]", "_", wanted)
        while name in reserved or name in layout or (name != wanted and name in found):
            name += "_"
        layout[name] = content
    return layout


def _variables(
    cloud: dict[str, Array],
    layout: dict[str, tuple[list[str], bool]],
    points: Array,
    names: list[str],
    chains: int,
) -> dict[str, Any]:
    """Of the labels in `names`, which head the columns of `points`."""
    in_cloud = {name: at for at, name in enumerate(cloud["names"].tolist())}
    in_points = {name: at for at, name in enumerate(names)}
    variables = {}
    for name, (labels, is_vector) in layout.items():
        if not all(label in in_points for label in labels):
            continue
        first, about = in_cloud.get(labels[0]), {}
        values = points[:, [in_points[label] for label in labels]].reshape(chains, -1, len(labels))
        if first is not None and "is_integer" in cloud and cloud["is_integer"][first]:
            values = values.astype(int)
        if (choices := cloud.get(f"choices_{first}")) is not None:
            # ArviZ cannot summarise text, so such a choice stays a position in this list.
            if choices.dtype.kind in "if":
                values = choices[values]
            else:
                about["choices"] = json.dumps(choices.tolist(), ensure_ascii=False)
        dimensions = (*_DIMENSIONS, f"{name}_dim_0") if is_vector else _DIMENSIONS
        variables[name] = (dimensions, values if is_vector else values[..., 0], about)
    return variables
