"""The models of the manual's section on several unknowns, so that the tests check that text."""

from pathlib import Path
from types import SimpleNamespace

import jaxtoss
from jaxtoss import models, prox

_PAGE = (Path(__file__).parents[2] / "docs/custom-model.md").read_text("utf-8")
_CODE = _PAGE.partition("## Several unknowns and splits\n\n```python")[2].partition("```")[0]
_names = {"jaxtoss": jaxtoss, "prox": prox} | {
    name: getattr(models, name) for name in models.__all__
}
exec(_CODE, _names)
declared = SimpleNamespace(**_names)
