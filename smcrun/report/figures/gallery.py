"""Every figure that suits a run, drawn."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from smcrun.report.figures import (
    chains,
    checks,
    extremes,
    fits,
    landscape,
    marginals,
    pairs,
    profiles,
    replicates,
    selection,
    series,
    stages,
    trajectories,
    vectors,
)
from smcrun.report.figures.canvas import NARROW, CaptionedFigure, styled
from smcrun.report.run_data import RunData

Plotter = Callable[[RunData], Iterator[CaptionedFigure]]

# By heading, in the order of the page.
_PLOTTERS: dict[str, tuple[Plotter, ...]] = {
    "The answer in pictures": (
        series.volatility,
        series.states,
        trajectories.trajectories,
        fits.fit,
        checks.quantiles,
        checks.simulated,
        fits.calibration,
        fits.migration,
        selection.cross_validation,
        selection.term_frequencies,
        replicates.scatter,
        replicates.table_two,
        marginals.prior_and_posterior,
        marginals.intervals,
        vectors.ranked,
        profiles.profiles,
        landscape.cloud,
        landscape.surface,
        marginals.correlations,
        pairs.pairs,
        series.paths,
    ),
    "How the run went": (
        stages.searches,
        extremes.weibull,
        replicates.best_of_each_group,
        stages.evidence,
        stages.best_by_stage,
        stages.diagnostics,
        chains.autocorrelations,
        chains.traces,
        series.time_by_batch,
    ),
}


@dataclass(frozen=True)
class Picture:
    """`files` holds the content of the PNG and the SVG file, by their endings."""

    name: str
    title: str
    caption: str
    is_wide: bool
    files: dict[str, bytes]


@dataclass
class Gallery:
    """`faults` has a sentence for each figure that could not be drawn."""

    sections: dict[str, list[Picture]] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)

    @property
    def pictures(self) -> list[Picture]:
        return [picture for section in self.sections.values() for picture in section]


def figures(run: RunData) -> Iterator[CaptionedFigure]:
    """In the order of the page, each drawn only when it is asked for."""
    for plotter in (one for plotters in _PLOTTERS.values() for one in plotters):
        with styled():
            drawn = list(plotter(run))
        yield from drawn


def draw(run: RunData) -> Gallery:
    gallery = Gallery()
    with styled():
        for heading, plotters in _PLOTTERS.items():
            for plotter in plotters:
                try:
                    for captioned in plotter(run):
                        gallery.sections.setdefault(heading, []).append(_picture(captioned))
                except Exception as error:
                    # One damaged table must not cost the reader the answer and the other figures.
                    name = plotter.__name__.replace("_", " ")
                    gallery.faults.append(f"The figure '{name}' could not be drawn: {error}")
    return gallery


def _picture(captioned: CaptionedFigure) -> Picture:
    is_wide = captioned.figure.get_figwidth() > NARROW
    return Picture(
        captioned.name, captioned.title, captioned.caption, is_wide, captioned.rendered()
    )
