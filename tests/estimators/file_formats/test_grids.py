"""Text files and spreadsheets: encodings, delimiters, titles and decimal commas."""

import gzip
import io

import pandas as pd
import pyreadstat
import pytest
from helpers import cohort, fit, python
from numpy.testing import assert_allclose

FLAGS = [
    "--time",
    "time",
    "--event",
    "event",
    "--treatment",
    "arm",
    "--horizon",
    "1",
    "--covariates",
    "x + group",
]
CLEAN = cohort(300, ["None", "Placébo"], step=1 / 64).assign(x=lambda frame: frame["x"].round(4))
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
GERMAN = CLEAN.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")


@pytest.fixture
def run(tmp_path, command):
    def run(content, *flags, name="cohort.csv"):
        path = tmp_path / name
        if callable(content):
            content(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return command(path, *FLAGS, "--censoring-model", "km", *flags)

    return run


def assert_clean(result, data=CLEAN):
    assert not isinstance(result, str), result
    assert result.risks["arm"].tolist() == ["None", "Placébo"]
    expected = fit(data, censoring_model="km").risks
    assert_allclose(result.risks[["estimate", "se"]], expected[["estimate", "se"]], atol=1e-9)


def excel(path, sheets=("Data",)):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Exported cohort"]}).to_excel(book, sheet_name="Notes", index=False)
        for sheet in sheets:
            CLEAN.to_excel(book, sheet_name=sheet, startrow=3, startcol=1, index=False)
            book.sheets[sheet]["A1"] = "Cohort of 2020"


SAVED = {
    "plain": TEXT,
    "BOM": TEXT.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "Windows-1252, semicolons and decimal commas": GERMAN.encode("cp1252"),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "Excel's delimiter line": "sep=;\n" + GERMAN,
    "titles": "Cohort, by arm\nExported 2020-01-01,,,,,\n\n" + TEXT,
    "empty rows": TEXT.replace("\n", "\n\n,,,,,\n", 5) + "\n\n",
    "stray spaces": TEXT.replace(",", " , ").replace("\n", "\u00a0\n"),
    "trailing delimiters": TEXT.replace("\n", ",,\n"),
    "old Mac line ends": TEXT.replace("\n", "\r"),
    "row names": CLEAN.to_csv(),
    "accents in two spellings": TEXT.replace("é", "e\u0301", 20),
    "thousands": CLEAN.assign(x=(CLEAN["x"] * 1e5).map("{:,.1f}".format)).to_csv(index=False),
    "a messy unused column": CLEAN.assign(c='a "note",\nin two lines').to_csv(index=False),
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
}


@pytest.mark.parametrize("kind", SAVED)
def test_text_as_people_save_it(run, kind):
    assert_clean(run(SAVED[kind]))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("cohort.xlsx", excel),
        ("cohort.parquet", lambda path: CLEAN.set_index("arm").to_parquet(path)),
        (
            "cohort.dta",
            lambda path: CLEAN.astype({"arm": "category"}).to_stata(
                path, version=118, value_labels={"event": {0: "Alive", 1: "Dead"}}
            ),
        ),
        ("cohort.xpt", lambda path: pyreadstat.write_xport(CLEAN, path, file_format_version=5)),
        ("parquet_under_another_name.csv", CLEAN.to_parquet),
    ],
)
def test_other_formats(run, name, write):
    assert_clean(run(write, name=name))


@pytest.mark.parametrize("token", ["NA", ".", "", " N/A "])
def test_missing_value_codes(run, token):
    text = CLEAN.assign(x=CLEAN["x"].astype(object).mask(CLEAN.index == 4, token)).to_csv(index=False)
    assert "(first: 6): 'x' has 1" in run(text) and "--missing drop" in run(text)
    assert_clean(run(text, "--missing", "drop"), CLEAN.drop(4))


def test_an_arm_called_na_can_be_kept(run):
    assert run(TEXT.replace("None", "NA"), "--na-values").risks["arm"].tolist() == ["NA", "Placébo"]


def test_a_doubtful_comma_needs_a_decision(run):
    data = CLEAN.assign(time=(CLEAN["time"] * 64).astype(int), x=(CLEAN["x"] + 5).round(3), c=0)
    text = data.to_csv(index=False, sep=";", decimal=",", float_format="%.3f")
    assert "decimal mark or a thousands separator" in run(text, "--horizon", "64")
    assert_clean(run(text, "--horizon", "64", "--decimal", ","), data.assign(time=CLEAN["time"]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "The file is empty"),
        (TEXT.splitlines()[0], "no rows"),
        (TEXT[:-15], "Row 301 has"),
        (TEXT.replace("west", "west, far", 1), "fields, and the header in row 1 has 6"),
        (TEXT.replace("west", '"west', 1), "quotation mark"),
        (TEXT.replace("group", "Groups"), "Unknown column 'group'. Did you mean 'Groups'?"),
        (TEXT.replace(",c\n", ",x\n"), "More than one column is called 'x'"),
        (TEXT.replace(str(CLEAN["x"][2]), "refused"), "holds numbers, but also 'refused' in row 4"),
        (
            GERMAN.replace(str(CLEAN["x"][2]).replace(".", ","), "k.A."),
            "holds numbers, but also 'k.A.' in row 4",
        ),
        (CLEAN.to_parquet()[:-30], "as a Parquet file. Is it damaged"),
        (bytes(range(256)), "Error: "),
    ],
    ids=lambda value: str(value)[-30:].encode("unicode_escape").decode(),
)
def test_broken_files_get_a_message(run, content, message):
    assert message in run(content)


@pytest.mark.slow
def test_two_possible_sheets_need_a_choice(run):
    assert "--sheet" in run(lambda path: excel(path, ["Old", "New"]), name="cohort.xlsx")
    assert_clean(run(lambda path: excel(path, ["Old", "New"]), "--sheet", "New", name="cohort.xlsx"))


def test_the_input_is_never_overwritten(run, tmp_path):
    assert "would overwrite the input" in run(TEXT, "--output", str(tmp_path), name="risks.csv")
    assert "is a file" in run(TEXT, "--output", str(tmp_path / "risks.csv"), name="risks.csv")
    assert (tmp_path / "risks.csv").read_text("utf-8") == TEXT


@pytest.mark.slow
def test_the_command_end_to_end(tmp_path):
    (tmp_path / "cohort.csv").write_text(TEXT, "utf-8")
    done = python(
        "-m", "estimators", "cohort.csv", *FLAGS, "--censor_time", "c", "--output", "out", cwd=tmp_path
    )
    assert "Risk differences" in done.stdout and (tmp_path / "out" / "report.html").exists()
    expected = fit(CLEAN, censor_time="c")
    for name in ("risks", "differences", "ratios"):
        written = pd.read_csv(
            io.BytesIO((tmp_path / "out" / f"{name}.csv").read_bytes()), keep_default_na=False
        )
        pd.testing.assert_frame_equal(written, getattr(expected, name), check_dtype=False)
    failed = python("-m", "estimators", "absent.csv", *FLAGS, cwd=tmp_path, check=False)
    assert (failed.returncode, failed.stderr.strip()) == (2, "Error: The file absent.csv does not exist.")
