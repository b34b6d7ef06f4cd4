"""MkDocs hooks that bring files from outside docs/ into the site. Links are written for GitHub, and adapted here."""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parent.parent
PAGES = ("README.md", "CHANGELOG.md", "CONTRIBUTING.md")
# Code comes first, so that what looks like a link inside it is passed over.
CODE_OR_LINK = re.compile(r"^```.*?^```|`[^`\n]*`|(?<=\]\()(?P<path>[\w.][\w./-]*)(?=[#)])", re.DOTALL | re.MULTILINE)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the top-level pages and the examples."""
    examples = [path for path in sorted((ROOT / "examples").iterdir()) if path.is_file()]
    for source in [*(ROOT / name for name in PAGES), *examples]:
        files.append(File.generated(config, _in_site(source), abs_src_path=str(source)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Point each relative link at its target's place in the site."""
    folder = Path(page.file.abs_src_path).parent

    def moved(match: re.Match[str]) -> str:
        if match["path"] is None:
            return match[0]
        target = (folder / match["path"]).resolve()
        if not target.is_relative_to(ROOT):
            return match[0]  # MkDocs reports it
        return posixpath.relpath(_in_site(target), posixpath.dirname(page.file.src_uri) or ".")

    return CODE_OR_LINK.sub(moved, markdown)


def _in_site(source: Path) -> str:
    name = source.relative_to(ROOT).as_posix()
    return "index.md" if name == "README.md" else name.removeprefix("docs/")
