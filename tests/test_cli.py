import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxid
from experiments.systems import closed_loop
from jaxid.cli import main
from jaxid.cli.flags import with_flags


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    u = jaxid.signals.prbs(5, 10)
    y = jaxid.signals.add_noise(
        jax.random.key(0), jaxid.TransferFunction([2], [1, 1]).simulate(u, dt=0.1), 30
    )
    np.savetxt(
        tmp_path / "run.csv",
        np.c_[0.1 * np.arange(310), u, 0 * u, y],
        delimiter=",",
        header="t,valve,idle,level",
        comments="",
    )
    monkeypatch.chdir(tmp_path)

    def call(arguments):
        with pytest.raises(SystemExit) as ended:
            main(arguments.split())
        return ended.value.code, *capsys.readouterr()

    return call


FIT = "fit run.csv --input valve --output level --time t"


def test_fit_prints_json_and_saves(run):
    code, out, _ = run(f"{FIT} --poles 1 --json --save fit.json")
    result = json.loads(out)
    (channel,) = result["channels"]
    assert (
        code == 0
        and result["bfr"][0] > 96
        and (channel["input"], channel["output"], channel["delay"]) == ("valve", "level", 0)
    )
    assert (
        channel["gain"] == pytest.approx(2, rel=0.01)
        and jaxid.load("fit.json").model.den.tolist() == channel["den"]
    )


def test_fit_tunes_exports_and_reports_the_loop(run):
    code, out, _ = run(f"{FIT} --poles 1 --json --export m.mat --report r.html --tune")
    loop = json.loads(out)["controller"]
    assert code == 0 and loop["form"] == "pi" and loop["margins"]["peak_sensitivity"]["high"] <= 1.6
    assert "Closed loop" in Path("r.html").read_text(encoding="utf-8")
    assert Path("m.mat").read_bytes().startswith(b"MATLAB 5.0")
    code, out, err = run(f"{FIT} --poles 1 --tune pid --peak-sensitivity 0.5")
    assert code == 1 and "converged" in out and "--peak-sensitivity must be above 1" in err
    assert run(f"{FIT} --bandwidth 2")[0] == run(f"{FIT} --export m.json")[0] == 2


def test_rows_a_header_and_a_limit_reach_their_calls(run, monkeypatch):
    def identify(data, **limits):
        assert len(data) == 300 and limits["max_poles"] == 3
        return jaxid.srivc(data, 1)

    monkeypatch.setattr("jaxid.cli.fit.identify", identify)
    code, out, _ = run(f"{FIT} --rows :301 --header 1 --max-poles 3 --report fit.html")
    assert code == 0 and "under the header in row 1" in out
    assert "under the header in row 1" in Path("fit.html").read_text(encoding="utf-8")


def test_given_orders_get_warnings_and_keep_their_exit_code(run):
    table = np.loadtxt("run.csv", delimiter=",", skiprows=1)
    table[:, 3] += np.linspace(0, 2, len(table))
    np.savetxt("run.csv", table, delimiter=",", header="t,valve,idle,level", comments="")
    code, out, error = run(f"{FIT} --poles 1 --offset --json")
    assert code == 0 and list(json.loads(out)["warnings"]) == ["drift", "uncertain_gain"]
    assert error.startswith("jaxid: warning (drift): level drifts")


@pytest.mark.slow
def test_a_noise_model_known_values_and_a_horizon(run):
    options = "--poles 1 --noise 1,0 --fixed a0=1 --bounds b0=0:1.9 --horizon 3 --json"
    result = json.loads(run(f"{FIT} {options}")[1])
    assert result["params"] == pytest.approx([1.9]) and result["channels"][0]["den"] == [1, 1]
    assert len(result["noise"]["den"]) == 2 and result["horizon"] == 3


@pytest.mark.slow
def test_an_integrator_in_a_loop(run):
    r, noise = np.repeat([0.0, 1, -1, 2, 0, 1], 80), np.random.default_rng(0).normal(0, 0.01, 480)
    u, y = closed_loop(jaxid.TransferFunction([0.5], [1, 0]), ([2], [1]), r, noise, 0.1)
    np.savetxt("loop.csv", np.c_[r, u + 40, y], delimiter=",", header="sp,op,pv", comments="")
    options = "--reference sp --dt 0.1 --poles 1 --integrators 1 --offset --json"
    result = json.loads(run(f"fit loop.csv --input op --output pv {options}")[1])
    assert result["channels"][0]["ramp_rate"] == pytest.approx(0.5, rel=0.01)
    assert (
        result["balance"] == pytest.approx(40, abs=0.01) and result["channels"][0]["gain"] is None
    )


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        (f"{FIT} --unstable", 2, "--unstable needs --poles"),
        (f"{FIT} --poles 1 --bounds a0=3", 2, "a0=0:5"),
        (FIT.replace("valve", "pump"), 1, "valve"),
        (FIT.replace("run.csv", "none.csv"), 1, "none.csv"),
        (f"{FIT} --poles 1 --zeros 2", 1, "more zeros"),
        (f"{FIT} --poles two", 2, "--poles"),
        (f"{FIT} --zeros 1", 2, "needs --poles"),
        (f"{FIT} --poles 1 --periods 3,0", 1, "periods must be positive"),
        (f"{FIT} --save run.csv", 2, "overwritten"),
        ("fit run.csv", 2, "--input"),
        (f"{FIT} --rows 9", 2, "12:480"),
        (f"{FIT} --rows 400:", 1, "no rows"),
        (f"{FIT} --header 0", 2, "from 1"),
        (f"{FIT} --header none", 1, "no column 'valve'"),
        (f"{FIT} --poles 1 --max-poles 2", 2, "without --poles"),
        (f"{FIT.replace('valve', 'idle')} --poles 1 --json", 3, "cannot determine"),
    ],
)
def test_an_error_is_one_line(run, arguments, code, cause):
    ended, _, err = run(arguments)
    assert ended == code and cause in err
    assert err.count("\n") - err.count("warning (idle_input)") == 1


@pytest.mark.slow
def test_the_demo_runs_as_a_module_and_keeps_a_cache(tmp_path):
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    done = subprocess.run(
        [sys.executable, "-m", "jaxid", "demo", "--runs", "20"],
        env=environment,
        capture_output=True,
        encoding="utf-8",
    )
    assert (
        done.returncode == 0
        and "20 runs, 0 failed" in done.stdout
        and any(tmp_path.glob("jaxid/programs/*.program"))
    )


def test_importing_is_light_and_respects_the_float_setting():
    script = (
        "import sys, jaxid, jax; "
        "print(jax.numpy.ones(1).dtype, {'pandas', 'matplotlib', 'diffrax'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"JAX_ENABLE_X64": "0"},
        capture_output=True,
        text=True,
    )
    assert done.stdout == "float32 set()\n"


@pytest.mark.slow
def test_state_space_fits_by_pem_and_reports(run, tmp_path):
    code, out, _ = run(f"{FIT} --state-space --poles 1 --json --report fit.html")
    result = json.loads(out)
    assert code == 0 and result["state_space"]["A"][0][0] == pytest.approx(-1, rel=0.03)
    assert "measurement_noise" in (tmp_path / "fit.html").read_text()
    assert run(f"{FIT} --state-space --zeros 1")[0] == 2


def test_advice_names_flags_and_not_arguments(run):
    Path("gap.csv").write_text("t,u,y\n" + "".join(f"{k},{k % 5 or ''},1\n" for k in range(1, 9)))
    code, _, errors = run("fit gap.csv --input u --output y")
    assert code == 1 and "--fill previous" in errors
    text = with_flags("Pass rows=(3, 9), rows=(3, None), time_unit='d' or dayfirst=False.")
    assert text == "Pass --rows 3:9, --rows 3:, --time-unit d or --monthfirst."


def test_a_log_of_two_devices_with_an_error_code_is_settled_by_flags(run):
    table = np.loadtxt("run.csv", delimiter=",", skiprows=1)
    table[7, 3] = -9999
    rows = [f"{','.join(map(str, row))},{name}" for row in table for name in ("pump1", "pump2")]
    Path("run.csv").write_text("\n".join(["t,valve,idle,level,device", *rows]))
    assert '--where "device=pump1"' in run(f"{FIT} --poles 1")[2]
    assert "--missing -9999" in run(f"{FIT} --poles 1 --where device=pump1")[2]
    assert run(f"{FIT} --poles 1 --where device=pump1 --missing -9999")[0] == 0
