"""The numbers in the default priors. `scripts/fit_hyperparameters.py` writes the table."""

import json
from pathlib import Path
from typing import Any

# A row is one number, or a dict with one for each environment.
Table = dict[str, Any]

TABLE: Table = json.loads(Path(__file__).with_suffix(".json").read_text())
