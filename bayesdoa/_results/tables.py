"""A result as a table: plain text, HTML for notebooks, and a pandas DataFrame."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from bayesdoa._arrays.base import convention
from bayesdoa._arrays.stored import width_in_words
from bayesdoa._results.alternatives import Alternative
from bayesdoa._results.compass import Compass
from bayesdoa._results.doubt import SURE, count_in_words, is_count_in_doubt, notable_alternatives
from bayesdoa._util.text import aligned, printable

if TYPE_CHECKING:
    from pandas import DataFrame

    from bayesdoa._results.fit import Fit

Columns = dict[str, list[str]]


@dataclass(frozen=True)
class Report:
    """Text that reads the same in a terminal and in a notebook."""

    title: str
    tables: list[Columns]
    notes: list[str]

    def text(self, warnings: Iterable[str] = ()) -> str:
        """Lay the report out in aligned lines."""
        lines = [self.title]
        for index, table in enumerate(self.tables):
            shown = {title: [printable(cell) for cell in cells] for title, cells in table.items()}
            lines += [""] * bool(index) + [line.rstrip() for line in aligned(shown)]
        lines += [*self.notes, *(f"warning: {text}" for text in warnings)]
        return "\n".join(map(printable, lines))

    def html(self, warnings: Iterable[str] = ()) -> str:
        """Lay the report out as HTML, in which all text is escaped."""

        def tag(name: str, text: str) -> str:
            return f"<{name}>{escape(printable(text))}</{name}>"

        def row(name: str, cells: Iterable[str]) -> str:
            return f"<tr>{''.join(tag(name, cell) for cell in cells)}</tr>"

        parts = [f"<p>{tag('strong', self.title)}</p>"]
        for table in self.tables:
            body = "".join(row("td", cells) for cells in zip(*table.values(), strict=True))
            parts.append(f"<table><thead>{row('th', table)}</thead><tbody>{body}</tbody></table>")
        if self.notes:
            parts.append(f"<p>{'<br>'.join(tag('small', note) for note in self.notes)}</p>")
        parts += [f"<p><strong>warning:</strong> {tag('span', text)}</p>" for text in warnings]
        # The classes keep a notebook from reading a pair of dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def fit_report(
    fit: Fit, truth: NDArray[np.float64] | None = None, compass: Compass | None = None
) -> Report:
    """Return a row for each source, and notes on the rest."""
    count = len(fit.directions)
    stop = ";" if is_count_in_doubt(fit) else ","
    title = (
        f"{fit.method}: {count_in_words(fit)}{stop} {fit.array.sensors} sensors, "
        f"{fit.snapshots} snapshot{'s' * (fit.snapshots != 1)}"
        + ("" if fit.converged else ", NOT CONVERGED")
    )
    columns = {"direction (°)": [f"{angle:.3f}" for angle in fit.directions]}
    if truth is not None:
        columns["truth (°)"] = [f"{angle:.3f}" for angle in truth]
    if (interval := fit.interval(0.95)) is not None:
        columns["95% interval (°)"] = [f"{low:.3f} to {high:.3f}" for low, high in interval]
    if compass is not None:
        columns["bearing (°)"] = [f"{angle:.3f}" for angle in compass.bearings(fit.directions)]
        if (ends := compass.intervals(fit)) is not None:
            columns["95% of bearing (°)"] = [f"{low:.3f} to {high:.3f}" for low, high in ends % 360]
    if fit.elevations is not None:
        columns["elevation (°)"] = [f"{angle:.3f}" for angle in fit.elevations]
    if (interval := fit.elevation_interval(0.95)) is not None:
        columns["its 95% interval (°)"] = [f"{low:.3f} to {high:.3f}" for low, high in interval]
    if fit.powers is not None:
        columns["power"] = [f"{power:.3g}" for power in fit.powers]
    if fit.probabilities is not None and (fit.probabilities < SURE).any():
        columns["probability"] = [f"{chance:.0%}" for chance in fit.probabilities]
    facts = width_in_words(fit.array)
    if fit.elevations is None and fit.elevation_range is not None:
        facts.append(f"elevation given as {fit.elevation_range[0]:g}°")
    if fit.noise_variance is not None:
        facts.append(f"noise variance {fit.noise_variance:.3g}")
    if fit.coupling_kind is not None:
        weight = (fit.coupling_weights or {}).get(fit.coupling_kind)
        share = "" if weight is None else f" (weight {weight:.2f})"
        facts.append(f"coupling {fit.coupling_kind}{share}")
    if fit.misfit is not None:
        facts.append(f"misfit {fit.misfit:.2f}")
    notes = [", ".join(facts)] * bool(facts)
    notes += [f"{topic}: {text}" for topic, text in fit.explanations.items()]
    notes += sampled_notes(fit)
    notes += [_alternative_line(each) for each in notable_alternatives(fit)]
    notes.append(f"angles: {convention(fit._searched)}")
    if compass is not None:
        notes.append(compass.in_words())
    return Report(title, [columns] * bool(count), notes)


def sampled_notes(fit: Fit) -> list[str]:
    """Say which models a sampler drew from, and in what shares."""
    if not (shares := fit.diagnostics.get("sampled")):
        return []
    listed = "; ".join(f"{words} ({share:.0%})" for words, share in shares.items())
    modes = fit.diagnostics.get("modes", 1)
    return [f"sampled{f', in {modes} modes' * (modes > 1)}: {listed}"]


def _alternative_line(alternative: Alternative) -> str:
    places = [f"{angle:.2f}°" for angle in alternative.directions]
    if alternative.elevations is not None:
        pairs = zip(places, alternative.elevations, strict=True)
        places = [f"{place} at elevation {up:.2f}°" for place, up in pairs]
    parts = [", ".join(places) or "no source"]
    parts += [f"{topic}: {text}" for topic, text in alternative.explanations.items()]
    return f"or ({alternative.probability:.0%}): {'; '.join(parts)}"


def fit_dataframe(fit: Fit, probability: float) -> DataFrame:
    """Return the table of `Fit.to_dataframe`."""
    from pandas import DataFrame

    interval = fit.interval(probability)
    low, high = (None, None) if interval is None else interval.T
    columns = {
        "direction_deg": fit.directions,
        "sd_deg": fit.direction_sd,
        "low_deg": low,
        "high_deg": high,
        "power": fit.powers,
    }
    if fit.elevations is not None:
        interval = fit.elevation_interval(probability)
        low, high = (None, None) if interval is None else interval.T
        columns |= {"elevation_deg": fit.elevations, "elevation_sd_deg": fit.elevation_sd}
        columns |= {"elevation_low_deg": low, "elevation_high_deg": high}
    unknown = np.full(len(fit.directions), np.nan)
    filled = {name: unknown if values is None else values for name, values in columns.items()}
    return DataFrame(filled).rename_axis("source")
