"""Makes a site of the manual, which is written to be read in the repository too.

The README is the front page, and its list of pages the navigation. The API reference has a page
for each public name. Equations become MathML, so that reading the site needs no network.
"""

import html
import importlib
import inspect
import re
from collections import defaultdict
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("sigmaspec", "sigmaspec.base", "sigmaspec.testing", "sigmaspec_plugins")
# A link from a page to a file of the repository, such as an example.
OUTWARD = re.compile(r"\]\(\.\./(?!README\.md)([^)#]+?)/?\)")


def on_files(files, config):
    def add(path, text, inclusion=InclusionLevel.INCLUDED):
        files.append(File.generated(config, path, content=text, inclusion=inclusion))

    readme = re.sub(r"\]\((?!https?:|#)", "](../", (ROOT / "README.md").read_text("utf-8"))
    readme = readme.replace("](../docs/", "](")
    pages = [file.src_uri for file in files.documentation_pages()]
    pages.sort(key=lambda page: readme.rfind(f"]({page})") % len(readme))
    add("index.md", readme)
    texts = [file.content_string for file in files.documentation_pages()]
    for target in {target for text in texts for target in OUTWARD.findall(text)}:
        add(f"repository/{target}.md", listing(target), InclusionLevel.NOT_IN_NAV)

    reference = ["api/index.md"]
    add("api/index.md", "# API reference\n" + "".join(map(overview, PACKAGES)))
    for package in PACKAGES:
        names = sorted(public_names(package), key=str.lower)
        for name in names:
            add(f"api/{page_of(package, name)}", f"::: {package}.{name}\n")
        reference.append({package: [{name: f"api/{page_of(package, name)}"} for name in names]})
    config.nav = [{"Overview": "index.md"}, *pages, {"API reference": reference}]


def on_page_markdown(markdown, **_):
    markdown = markdown.replace("](../README.md", "](index.md")
    return OUTWARD.sub(r"](repository/\1.md)", markdown)


def on_page_content(content, **_):
    def mathml(match):
        display = "block" if match[1] == "div" else "inline"
        equation = convert(html.unescape(match[2]), display=display)
        return f'<{match[1]} class="arithmatex">{equation}</{match[1]}>'

    pattern = r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>'
    return re.sub(pattern, mathml, content, flags=re.S)


def listing(target):
    """Show a file of the repository, or the source files in a folder."""
    path, text = ROOT / target, f"# {target}\n"
    found = [file for file in path.rglob("*") if file.suffix in (".md", ".py", ".toml")]
    for file in sorted(found) if path.is_dir() else [path]:
        text += f"\n## `{file.relative_to(path)}`\n" if path.is_dir() else ""
        text += f"\n````{file.suffix[1:]}\n{file.read_text('utf-8')}````\n"
    return text


def public_names(package):
    """Return what a package exports, by name. Its ``__all__`` comes from its ``__init__.pyi``."""
    module = importlib.import_module(package)
    found = {name: getattr(module, name) for name in module.__all__ if name[0] != "_"}
    return {name: thing for name, thing in found.items() if not inspect.ismodule(thing)}


def page_of(package, name):
    # ``Dataset`` and ``dataset`` would be one file where names ignore case.
    return f"{package}/{name}{'-class' * name[0].isupper()}.md"


def overview(package):
    """Tabulate a package's names with their first lines, by the folder that they come from."""
    groups = defaultdict(list)
    for name, thing in public_names(package).items():
        ours = callable(thing) and getattr(thing, "__module__", "").startswith("sigmaspec")
        summary = " ".join((inspect.getdoc(thing) or "").split("\n\n")[0].split()) if ours else ""
        home = importlib.import_module(".".join(thing.__module__.split(".")[:2])) if ours else None
        title = home.__doc__.splitlines()[0] if hasattr(home, "__path__") else ""
        groups[title].append(f"| [`{name}`]({page_of(package, name)}) | {summary} |\n")
    text = f"\n## `{package}`\n"
    for title, rows in groups.items():
        text += f"\n| Name | {title or 'Purpose'} |\n| --- | --- |\n" + "".join(rows)
    return text
