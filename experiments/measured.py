"""Real measurements, against independent SciPy fits"""

import numpy as np

import jaxid
from experiments import systems
from experiments.reporting import Report


def records(report):
    """Name, estimation record and validation record of each file that is at hand."""
    if path := report.measured("tclab_step.csv"):
        yield "TCLab", *[jaxid.read(path, inputs="Q1", outputs="T1", time="Time")] * 2
    if path := report.measured("sbhs_step.dat"):
        yield "SBHS", *[jaxid.read(path, inputs=1, outputs=3, time=0)] * 2
    for name in ("dryer", "canning", "winding"):
        if path := report.measured(f"contsid_{name}.mat"):
            yield name.capitalize(), *getattr(systems, name)(path)
    if report.quick:
        return
    if path := report.measured("daisy_exchanger.dat"):
        yield "Heat exchanger", *[jaxid.read(path, inputs=1, outputs=2, time=0)] * 2
    if path := report.measured("daisy_ballbeam.dat"):
        yield "Ball and beam", *[systems.ball_and_beam(path)] * 2
    if path := report.measured("daisy_cd_arm.dat"):
        yield "CD arm", *jaxid.read(path, inputs=[0, 1], outputs=[2, 3], dt=1).split(0.6)
    if path := report.measured("levitator.mat"):
        yield "Levitator", *[systems.levitator(path)] * 2
    if path := report.measured("sbhs_idle_fan.txt"):
        columns = {"inputs": [1, 2], "outputs": 3, "time": 4, "time_unit": "ms"}
        yield "SBHS with an idle fan", *[jaxid.read(path, **columns)] * 2
    if path := report.measured("building.csv"):
        yield "Building", *jaxid.read(path, inputs=["Ph", "Ta"], outputs="Ti", dt=1).split(2 / 3)
    if path := report.measured("emps_train.mat"):
        yield "EMPS", *[jaxid.read(path, inputs="vir", outputs="qm", dt=1e-3)] * 2
    if path := report.measured("wiener_hammerstein.mat"):
        yield "Wiener-Hammerstein", *systems.wiener_hammerstein(path)


# Poles, the initial state, and SciPy's gain and delay.
WITH_DELAY = {
    "TCLab": [(1, "settled", 0.686, 19.5)],
    "SBHS": [(1, "settled", 0.291, 9.3)],
    "Dryer": [(1, "estimate", 0.519, 0.481), (2, "estimate", 0.508, 0.317)],
}


def main(argv=None):
    report = Report("measured", __doc__, argv)
    given, chosen = [], []
    for name, estimation, validation in records(report):
        for poles, initial, gain, delay in WITH_DELAY.get(name, []):
            fit = jaxid.srivc(estimation, poles, delay="estimate", offset=True, initial=initial)
            bfr = float(jaxid.compare(fit, validation).bfr[0])
            given.append(
                [name, poles, float(fit.model.dc_gain()), gain, float(fit.model.delay), delay, bfr]
            )
        if name == "Canning":
            fit = jaxid.srivc(estimation, 2, 2)
            rt2 = jaxid.compare(fit, validation, initial="rest").rt2[0]
            report.text(
                f"Canning river, 2 poles and 2 zeros: R²T {fit.rt2[0]:.4f} and {rt2:.4f} "
                "(SciPy: 0.9828, 0.9138)."
            )
        if report.quick and chosen:
            continue
        fit = jaxid.identify(estimation)
        result = jaxid.compare(fit, validation)
        scores = (
            ", ".join(map(str, np.round(x.tolist(), digits)))
            for x, digits in ((result.bfr, 2), (result.rt2, 4))
        )
        chosen.append([name, len(fit.params), *scores, ", ".join(fit.warnings)])
        report.text(f"```text\n{name}\n{fit}\n```")
    report.table(
        "srivc with a delay", ["", "poles", "gain", "SciPy", "delay", "SciPy", "BFR"], given
    )
    report.table(
        "identify, on validation data where there is any",
        ["", "parameters", "BFR", "R²T", "warnings"],
        chosen,
    )


if __name__ == "__main__":
    main()
