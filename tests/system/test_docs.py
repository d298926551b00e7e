"""Whatever the docs name in this repository exists, and so does each page that the source names."""

import re

from harness import REPOSITORY, run

INDEX = REPOSITORY / "docs/README.md"
PAGES = [*REPOSITORY.glob("*.md"), *REPOSITORY.glob("docs/**/*.md")]
SOURCE_FOLDERS = ("base", "cmd", "debian", "dist", "docs", "fs", "nvlog", "quorum", "repl",
                  "resync", "scripts", "tests", ".ci")
# A path ends before a placeholder in capitals, and one that is part of a longer path is not ours.
PATH = re.compile(rf"(?<![-\w/.])(?:{'|'.join(map(re.escape, SOURCE_FOLDERS))})/[-a-z0-9_/.*]*")


def links(page):
    """Each relative link, as its target and its anchor."""
    return [((page.parent / name).resolve() if name else page, anchor)
            for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text())]


def anchors(page):
    return {re.sub(r"[^-\w]", "", heading.lower().replace(" ", "-"))
            for heading in re.findall(r"^#+ (.*)", page.read_text(), re.M)}


def exists(pattern):
    return any(REPOSITORY.glob(pattern.rstrip("./")))


def test_each_link_and_anchor_leads_somewhere():
    found = [(page, *link) for page in PAGES for link in links(page)]
    assert any(anchor for _, _, anchor in found)
    assert not [(page, target, anchor) for page, target, anchor in found
                if not target.exists() or anchor and anchor not in anchors(target)]


def test_the_index_lists_each_page():
    listed = {target for target, _ in links(INDEX)}
    assert not set(REPOSITORY.glob("docs/**/*.md")) - listed - {INDEX}


def test_each_source_file_that_a_page_names_exists():
    named = {(page.name, path) for page in PAGES for path in PATH.findall(page.read_text())}
    named |= {(page.name, f"tests/**/{name}") for page in PAGES
              for name in re.findall(r"`(\w+\.(?:py|c))`", page.read_text())}
    assert {("code-map.md", "repl/"), ("testing.md", "tests/**/test_docs.py")} < named
    assert not [(page, path) for page, path in named if not exists(path)]


def test_each_function_that_the_code_map_names_is_in_its_file():
    text = (REPOSITORY / "docs/internals/code-map.md").read_text()
    named = re.findall(r"`(\w+)` in `(\S+\.c)`", text)
    assert named
    assert not [(name, path) for name, path in named
                if f" {name}(" not in (REPOSITORY / path).read_text()]


def test_each_page_that_the_source_names_exists():
    found = run("grep", "-rIoE", r"docs/[-a-z/]+\.md", *SOURCE_FOLDERS, cwd=REPOSITORY).stdout
    assert not [line for line in found.splitlines() if not exists(line.split(":")[1])]
