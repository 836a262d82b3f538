"""What the baselines share: the count of sources, and the result."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, ClassVar

from bayesdoa._data.eigen import Eigen
from bayesdoa._inference.problem import Method, Problem
from bayesdoa._results.fit import Fit
from bayesdoa._util.notices import Notice


class Baseline(Method):
    """A method with no priors and no intervals."""

    _needs_full_rank: ClassVar[bool] = False  # one eigenvalue for each source

    @abstractmethod
    def _locate(self, problem: Problem, eigen: Eigen, sources: int) -> dict[str, Any]:
        """Return "directions", in ascending degrees, and any other fields of the `Fit`."""

    def _run(self, problem: Problem) -> Fit:
        eigen, sources, warnings = problem.data.eigen, problem.sources, []
        if sources is None:
            sources = eigen.rank
            warnings.append(
                Notice(
                    "count-from-eigenvalues",
                    f"{self.name} took the number of sources, {sources}, from the eigenvalues, "
                    "which count coherent sources as one. Give the number if you know it.",
                )
            )
        elif self._needs_full_rank and eigen.rank < sources:
            warnings.append(
                Notice(
                    "few-eigenvalues",
                    f"{self.name} needs an eigenvalue above the noise for each source, and the "
                    f"data has {eigen.rank} for {sources}. Use refined or smoothed-music, or ask "
                    "for fewer.",
                )
            )
        fields = self._locate(problem, eigen, sources)
        directions = fields.pop("directions")
        warnings += fields.pop("warnings", [])
        if len(directions) < sources:
            fields["converged"] = False
            warnings.append(
                Notice(
                    "few-peaks",
                    f"{self.name} resolves only {len(directions)} of the {sources} sources in the "
                    "sector. Use refined, or ask for fewer.",
                )
            )
        return problem.result(self.name, directions, warnings=warnings, **fields)
