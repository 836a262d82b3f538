"""What a fit assumed beyond the plain model. Code tests a finding's kind, never its sentence."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Finding:
    """One fault of the array, or one step that was applied to the data."""

    kind: str  # such as "gain-errors"
    topic: str  # its key in `Fit.explanations`, which several kinds may share
    template: str  # a format string over `values`
    values: Mapping[str, Any] = field(default_factory=dict)

    @property
    def sentence(self) -> str:
        return self.template.format(**self.values)


def explanations(findings: Iterable[Finding]) -> dict[str, str]:
    """Return the sentences for the user, joined by topic."""
    by_topic: dict[str, list[str]] = {}
    for finding in findings:
        by_topic.setdefault(finding.topic, []).append(finding.sentence)
    return {topic: ", and ".join(sentences) for topic, sentences in by_topic.items()}


def two_digits(value: float) -> float:
    """Round to two significant digits, for a template that prints the value with ``:g``."""
    return float(f"{value:.2g}")
