"""Write the generated parts of docs/reference/ afresh."""

from tools.reference import FOLDER, current

for page in sorted(FOLDER.glob("*.md")):
    text = page.read_text("utf-8")
    if (written := current(text)) != text:
        page.write_text(written, "utf-8")
        print(f"Wrote docs/reference/{page.name}.")
