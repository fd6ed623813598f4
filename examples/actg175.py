"""Four antiretroviral regimens in the AIDS Clinical Trials Group's Study 175.

The data are those of Hammer and colleagues (N Engl J Med 1996; 335: 1081–90), as lifelines ships them. The
event is a 50% fall in the CD4 count, AIDS or death. Treatment was randomised, so the covariates serve to
gain precision and to allow for dropout that depends on them.

    python examples/actg175.py OUTPUT_FOLDER
"""

import sys
from importlib.resources import files

import pandas as pd

from estimators import estimate

ARMS = ["ZDV", "ZDV+ddI", "ZDV+ddC", "ddI"]


def load():
    trial = pd.read_csv(files("lifelines.datasets") / "ACTG175.csv")
    return trial.assign(regimen=pd.Categorical.from_codes(trial["arms"], ARMS), progression=trial["cens"])


def analyse(trial):
    return estimate(
        trial,
        time="days",
        event="progression",
        treatment="regimen",
        horizon=[365, 730],
        method=["naive", "cipw", "caipw_zs", "cipwr"],
        covariates="age + wtkg + karnof + cd40 + cd80 + symptom + str2",
        reference="ZDV",
        simultaneous=True,
    )


if __name__ == "__main__":
    fit = analyse(load())
    print(fit)
    print("Report:", fit.save(sys.argv[1] if len(sys.argv) > 1 else "analysis"))
