from tests.manual.pages import PAGES, made_afresh

for path in PAGES:
    path.write_text(made_afresh(path), encoding="utf-8")
    print(f"Wrote {path}")
