"""What a reader is shown of a result's doubts, alike in its table and its plot."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bayesdoa._results.alternatives import Alternative

if TYPE_CHECKING:
    from bayesdoa._results.fit import Fit

SURE = 0.95  # A probability of this much is not shown.
_NOTABLE = 0.05  # Another answer needs this much to be shown,
_MOST_SHOWN = 3  # and must be among this many likeliest.


def count_in_words(fit: Fit) -> str:
    """Return "2 sources" or, where the count is in doubt, "2 sources (70%), or 1 (28%)"."""
    count = len(fit.directions)
    words = f"{count} source{'s' * (count != 1)}"
    if (chances := fit.count_probabilities) is None or not is_count_in_doubt(fit):
        return words
    others = [n for n in np.argsort(-chances, stable=True) if n != count]
    # The likeliest other count is always named, even where the doubt is spread over several.
    shown = others[:1] + [n for n in others[1:_MOST_SHOWN] if chances[n] >= _NOTABLE]
    return f"{words} ({chances[count]:.0%})" + "".join(
        f", or {n} ({chances[n]:.0%})" for n in shown
    )


def is_count_in_doubt(fit: Fit) -> bool:
    """Tell whether the reported count is less than sure."""
    chances = fit.count_probabilities
    return chances is not None and bool(chances[len(fit.directions)] < SURE)


def notable_alternatives(fit: Fit) -> list[Alternative]:
    """Return the other answers that are likely enough to show."""
    return [each for each in fit.alternatives if each.probability >= _NOTABLE][:_MOST_SHOWN]
