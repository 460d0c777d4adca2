import os
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"
NETLIB = Path(os.environ.get("DRO_DATA", "")) / "netlib"


@pytest.mark.parametrize(
    ("name", "output"),
    [
        ("newsvendor", "at least 501.20"),
        ("cvar_portfolio", "CVaR 0.1419"),
        ("inventory", "worst expected cost 1339.93"),
        ("two_stage", "a generated instance"),
        ("mps_violation", "robust objective: -4059\n"),
    ],
)
def test_example(name, output, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert output in capsys.readouterr().out


def test_the_mps_example_refuses_a_quadratic_objective(tmp_path, monkeypatch):
    text = (EXAMPLES / "workshop.mps").read_text().replace("ENDATA", "QUADOBJ\n x x 1\nENDATA")
    (tmp_path / "bowl.mps").write_text(text)
    monkeypatch.setattr(sys, "argv", ["mps_violation", str(tmp_path / "bowl.mps")])
    with pytest.raises(SystemExit, match="a QUADOBJ section"):
        runpy.run_path(str(EXAMPLES / "mps_violation.py"), run_name="__main__")


@pytest.mark.skipif("DRO_DATA" not in os.environ, reason="DRO_DATA names no folder with netlib/")
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("afiro", [6, -464.75314, -460.10561, 0, 0.0049999958, 0.0023919554, 0.0013288641, 0]),
        ("sc50a", [10, -64.575077, -63.929326, 0, 0.017499988, 0.012456731, 0.005506993, 0]),
    ],
)
def test_violation_on_netlib(name, expected):
    study = runpy.run_path(str(EXAMPLES / "mps_violation.py"))["study"]
    assert list(study(NETLIB / f"{name}.mps").values()) == pytest.approx(
        expected, rel=1e-6, abs=1e-8
    )


def test_a_two_stage_file_is_read_or_refused_with_the_reason(tmp_path):
    example = runpy.run_path(str(EXAMPLES / "two_stage.py"))
    read, arrays, path = example["read"], example["generated"]()._asdict(), tmp_path / "a.npz"
    np.savez(path, **arrays | {"row": arrays["row"].astype(float)})
    assert all(map(np.allclose, read(path), arrays.values()))
    for name, wrong in {
        "cost": arrays["cost"] * np.nan,
        "lower": arrays["lower"][1:],
        "col": arrays["col"] + 1,
        "sense": np.array(["<="] * 6),
        "first_rows": 2,
        "random_rows": [3, 3, 4],
        "probabilities": 100 * arrays["probabilities"],
    }.items():
        np.savez(path, **arrays | {name: wrong})
        with pytest.raises(SystemExit, match=f"{name} must"):
            read(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(SystemExit, match="is not an .npz file"):
        read(path)
    with pytest.raises(SystemExit, match="cannot be read"):
        read(tmp_path / "missing.npz")
