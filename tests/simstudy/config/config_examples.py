"""Scenarios that several test files use."""

from simstudy.config.planning import plan

LINKED = """
n: 100
design:
  kind: parametric
  horizon: 1
  arms: [a, b]
  baseline: {x: {distribution: normal}}
  treatment: {x: [0, 0.5]}
  event: {distribution: weibull, rate: [0.3, 0.2], shape: 1, coefficients: {x: 0.9}}
  competing: {distribution: weibull, rate: 0.4, shape: 1, coefficients: "${..event.coefficients}"}
  censoring: {distribution: never}
methods: {naive: {estimator: naive}}
"""


def saved(folder, **scenarios):
    """The folder, with a file for each of these scenarios."""
    (folder / "scenario").mkdir(exist_ok=True)
    for name, text in scenarios.items():
        (folder / "scenario" / f"{name}.yaml").write_text(text)
    return folder


def own_scenario(folder, text, name="mine.yaml", encoding="utf-8"):
    (folder / "scenario").mkdir(exist_ok=True)
    (folder / "scenario" / name).write_text("defaults: [setting1_40pct, _self_]\n" + text, encoding)
    return plan(name.split(".")[0], config_dir=folder).study
