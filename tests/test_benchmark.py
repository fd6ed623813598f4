"""How scripts/benchmark.py rewrites docs/performance.md. Nothing is timed here."""

import pytest

pytest.importorskip("termios")

from benchmark import Table, with_table

OLD = "| Rows | Seconds |\n| ---: | ---: |\n| 10 | 1.0 |\n| 20 | 2.0 |\n"
OTHER = "| Rows | Seconds | Ratio |\n| ---: | ---: | ---: |\n| 10 | 1.0 | 1.00 |\n"
TABLE = Table("A title", [("1,000", "3.0")], ["Rows", "Seconds"])


def test_only_the_table_with_the_same_headings_is_replaced():
    new = "| Rows | Seconds |\n| ---: | ---: |\n| 1,000 | 3.0 |\n"
    assert with_table(f"Text.\n\n{OLD}\n{OTHER}", TABLE) == f"Text.\n\n{new}\n{OTHER}"


@pytest.mark.parametrize(("page", "count"), [(OTHER, 0), (f"{OLD}\n{OLD}", 2)])
def test_headings_that_match_no_table_or_several_are_refused(page, count):
    with pytest.raises(ValueError, match=f"has {count} tables"):
        with_table(page, TABLE)
