"""One cohort as R, SAS, SPSS, Stata and Excel save it."""

import io
import zipfile

import pandas as pd
import pyreadstat
import pytest
from helpers import DATA, fit, warned
from numpy.testing import assert_allclose

FILES = DATA / "files"
COHORT = pd.read_csv(FILES / "reference.csv")
ARGUMENTS = {
    "time": "days",
    "event": "event",
    "treatment": "drug",
    "horizon": 180,
    "fit_until": "end",
    "variance": "exact",
    "covariates": "age + region + bmi",
}
DATES = "--start", "index_date", "--time", "end_date"


@pytest.fixture
def run(tmp_path, command):
    def run(file, *flags):
        if isinstance(file, bytes):
            (tmp_path / "cohort").write_bytes(file)
            file = tmp_path / "cohort"
        given = [part for key, value in ARGUMENTS.items() for part in (f"--{key}", str(value))]
        return command(FILES / file, *given, *flags)

    return run


def assert_right(result):
    assert not isinstance(result, str), result
    assert result.n == 200 and result.differences["estimate"][0] == pytest.approx(-0.124, abs=5e-4)
    assert_allclose(
        result.risks[["estimate", "se"]], fit(COHORT, ARGUMENTS).risks[["estimate", "se"]], atol=1e-7
    )


@pytest.mark.parametrize(
    "arguments",
    [
        *[
            "last_row.xpt",
            "v8.xpt",
            "dup_label.dta",
            "text_codes.dta",
            "r_foreign.dta",
            "old.dta.gz",
            "cohort.sav",
        ],
        *["cohort.rds", "cohort.csv.zip", "write_table.txt", "merged.xlsx"],
        "cnsr.dta --event-code 0",
        "cnsr.dta --event-code Event",
        "dates.csv " + " ".join(DATES),
        "workspace.RData --sheet cohort",
        "workspace.RData --sheet cohort --time gap",
        "workspace.RData --sheet cohort " + " ".join(DATES),
    ],
)
def test_every_file_gives_the_same_result(run, arguments):
    assert_right(run(*arguments.split()))


def test_an_event_that_is_labelled_censored(run):
    result = run("cnsr.dta")
    assert "The event is 'Censored' (code 1)." in repr(result) and "suggests censoring" in result.warnings[0]
    assert warned(
        run(COHORT.rename(columns={"event": "CNSR"}).to_csv().encode(), "--event", "CNSR"),
        "If it means censored",
    )


def test_dates_in_stata_and_spss(run, tmp_path):
    data = pd.read_csv(FILES / "dates.csv", parse_dates=["index_date", "end_date"])
    data.to_stata(tmp_path / "a.dta", convert_dates={"index_date": "td", "end_date": "td"})
    pyreadstat.write_sav(data, tmp_path / "a.sav")
    for name in ("a.dta", "a.sav"):
        assert_right(run(tmp_path / name, *DATES))


def test_codes_stay_text(run):
    codes = COHORT.assign(region=COHORT["region"].map({"North": "1.1", "South": "1.10", "West": "7"}))
    codes["drug"] = codes["drug"].map({"Abiraterone": "01", "Docetaxel": "1"})
    padded = COHORT.assign(region=COHORT["region"].map({"North": "01", "South": "02", "West": "03"}))
    for result in (run(codes.to_csv().encode(), "--categorical", "region"), run(codes.to_parquet())):
        assert_right(result)
        assert result.risks["arm"].tolist() == ["01", "1"]
    assert_right(run(padded.to_csv().encode()))


def test_an_unused_column_changes_nothing(run):
    accented = COHORT.assign(
        drug=COHORT["drug"] + "é", note="@", codes="1,5", bmi=COHORT["bmi"].map("{:.3f}".format)
    )
    content = accented.to_csv().encode().replace(b"@", b"\x81\xe9")
    result = run(content, "--covariates", "age + region + I(bmi * (bmi < 100))")
    assert_right(result)
    assert result.risks["arm"][0] == "Abirateroneé"


def test_arms_that_differ_only_in_case(run):
    assert warned(run("arm_case.csv"), "'ABIRATERONE', 'Abiraterone'")


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(name.replace("_", "."), text)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("dates.csv", "Unknown column 'days'"),
        ("workspace.RData", "cohort, codes. Choose one with --sheet"),
        (b"%PDF-1.4", "is a PDF document, which cannot be read"),
        (COHORT.to_json(orient="records", indent=2).encode(), "is a JSON file"),
        (zipped(content_xml="", mimetype=""), "is an OpenDocument file"),
        (zipped(a_csv="", b_csv=""), "holds 2 files: a.csv, b.csv"),
        *(
            ((FILES / name).read_bytes()[:-1001], "cut short")
            for name in ("v8.xpt", "cnsr.dta", "r_foreign.dta", "cohort.sav", "cohort.rds")
        ),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_messages(run, file, message):
    assert message in run(file)
