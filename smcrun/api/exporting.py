"""A run's draws as a file for other tools."""

from pathlib import Path

from smcrun.results.draws import evened, particle_columns, stored_cloud
from smcrun.results.files import atomically, csv_text
from smcrun.results.stored import StoredRun
from smcrun.support.errors import InputError


def export(run: StoredRun, to: Path, is_weighted: bool = False) -> list[str]:
    """Returns what the user should know of the file."""
    ending = to.suffix.lower()
    if ending not in (".csv", ".nc"):
        raise InputError(f"--to {to}: the name must end in .csv, or in .nc for ArviZ.")
    if is_weighted and ending == ".nc":
        raise InputError("ArviZ knows nothing of weights, so --weighted is only for .csv.")
    if to.exists():
        raise InputError(f"{to} is in the way, and smcrun overwrites nothing. Choose another name.")
    if not to.parent.is_dir():
        raise InputError(f"--to {to}: there is no folder {to.parent}.")
    stored, renamed = stored_cloud(run), dict[str, str]()
    cloud = stored if is_weighted else evened(stored, run.summary["seed"])
    if ending == ".nc":
        from smcrun.results.netcdf import netcdf_bytes

        content, renamed = netcdf_bytes(run, cloud)
    else:
        content = csv_text(particle_columns(cloud)).encode()
    with atomically(to) as file:
        file.write(content)
    kind = "weighted particles" if is_weighted else "equally weighted draws"
    groups = len(set(cloud["groups"].tolist())) if "groups" in cloud else 1
    among = f", in {groups:,} independent groups," if groups > 1 else ""
    notes = [f"Wrote {len(cloud['weights']):,} {kind}{among} to {to}."]
    notes += [
        f"netCDF cannot take the name '{old}', so it is '{new}'." for old, new in renamed.items()
    ]
    if "posterior" not in run.summary:
        notes.append(
            "Warning: this is an optimiser's last cloud, not a posterior, and its spread is no "
            "standard error. `smcrun sample` draws a posterior."
        )
    if run.summary["status"] != "converged":
        notes.append("Warning: the run stopped before it converged.")
    return notes
