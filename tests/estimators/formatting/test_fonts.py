"""The figures' fonts."""

from matplotlib import font_manager

from estimators.formatting import fonts, style


def test_labels_without_a_font_can_be_told_apart(monkeypatch):
    monkeypatch.setattr(
        font_manager.fontManager,
        "ttflist",
        [f for f in font_manager.fontManager.ttflist if f.name == fonts.FONT],
    )
    fonts.font_for.cache_clear()
    try:
        assert [style.shorten(label) for label in ("薬", "剤 Б")] == ["[85AC]", "[5264] Б"]
    finally:
        fonts.font_for.cache_clear()
    assert style.shorten("a long name of a drug, 10 mg", 16) != style.shorten(
        "a long name of a drug, 20 mg", 16
    )
