"""The docs, the examples and the docstrings."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import sklearn_ep as ep

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
PUBLIC = {
    name: getattr(module, name)
    for module in (ep, ep.sets, ep.datasets, ep.model_selection, ep.plotting)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
# Something that each script must print: a known answer, where it has one.
EXAMPLES = {
    "american_option": "worth 6.08",
    "braess_paradox": "80 minutes each",
    "cars": "never nearer than 1.00",
    "common_solution": "x1 + x2 = 1.000000, and x2 + x3 = 0.500000",
    "compare_methods": "GoldenRatio",
    "custom_method": "converged in",
    "dask_sweep": "Best step: 0.",
    "electricity_market": "The dearest node and hour: city",
    "frictional_contact": "where they slip: 0.4000",
    "function_space": "8192",
    "general_equilibrium": "Tax 0%: rent 1.8000",
    "learn_costs": "less error with the layer",
    "numerical_section": r"\begin{tabular}",
    "optimal_tolls": "agree with those under marginal-cost tolls: True",
    "optuna_search": "Least work",
    "paper_tables": "105 [51]",
    "quickstart": "[0.85 0.15]",
    "recover_costs": "within two standard errors",
    "river_basin": "[21.145 16.028  2.726]",
    "storage_market": "0 MWh: peak price 109.1",
    "strategic_bidder": "The scan finds no better bid: True",
    "sweep": "Out of range: 42",
    "tax_incidence": "buyers bear 0.600",
}


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if "```python" in text], ids=lambda p: p.name)
def test_snippets_print_what_they_say(page, capsys):
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.S))
    for framework in re.findall(r"^import (torch|jax)$", code, re.M):
        pytest.importorskip(framework)
    exec(compile(code, page.name, "exec"), {"__name__": "__main__"})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^print\(.*\)  # (.*)$", code, re.M)


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", re.sub(r"```.*?```", "", text, flags=re.S)):
            path = (page.parent / target).resolve() if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)$", path.read_text(encoding="utf-8"), re.M)
                assert anchor in [heading.lower().replace(" ", "-") for heading in headings], (page.name, anchor)


def test_public_names_are_documented():
    assert [name for name in PUBLIC if f"`{name}`" not in PAGES[ROOT / "docs" / "api.md"]] == []
    assert [name for name, thing in PUBLIC.items() if ">>>" not in thing.__doc__] == []


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script, tmp_path):
    if "import torch" in script.read_text(encoding="utf-8"):
        pytest.importorskip("torch")
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"}
    run = subprocess.run([sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, timeout=600)
    assert run.returncode == 0 and b"ConvergenceWarning" not in run.stderr, run.stderr.decode()
    assert EXAMPLES[script.stem] in run.stdout.decode()
