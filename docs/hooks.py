"""MkDocs hooks that bring the README, the changelog and the examples into the site."""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    for source, name in ("README.md", "index.md"), ("CHANGELOG.md", "CHANGELOG.md"):
        text = (ROOT / source).read_text(encoding="utf-8")
        files.append(File.generated(config, name, content=text.replace("](docs/", "](")))
    for script in sorted((ROOT / "examples").glob("*.py")):
        page = f"# {script.name}\n\n```python\n{script.read_text(encoding='utf-8')}```\n"
        files.append(File.generated(config, f"examples/{script.name}.md", content=page))
    return files


def on_page_markdown(markdown, **_):
    for script in (ROOT / "examples").glob("*.py"):
        markdown = markdown.replace(f"(../examples/{script.name})", f"(examples/{script.name}.md)")
    return markdown.replace("(../CHANGELOG.md", "(CHANGELOG.md")
