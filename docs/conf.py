"""Builds the manual as a site, with `make docs`.

The pages are the repository's own Markdown, which must also read well without this. So what only
the site needs is added here as a page is read: the contents, the API reference, the commands'
options, and pages for source files and the notebook.
"""

import inspect
import json
import operator
import re
from pathlib import Path

from docutils import nodes

import twrc_torch
from twrc_torch._allowed import RULES, in_words
from twrc_torch.cli.commands import COMMANDS
from twrc_torch.experiments.statistics import Counts, Estimate
from twrc_torch.link.fields import flag, help_of

project = html_title = "twrc-torch"
author = copyright = "The twrc-torch contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
html_theme = "furo"
html_theme_options = {"light_css_variables": {"code-font-size": "0.72rem"}}  # 100 columns fit
html_static_path, html_css_files = ["site.css"], ["site.css"]
smartquotes = False  # they would turn a flag's hyphens into a dash
root_doc = "README"
source_suffix = dict.fromkeys([".md", ".py", ".ipynb"], "markdown")
include_patterns = ["*.md", "docs", "docs/*.md", "models", "models/*.md", "examples", "examples/*"]
include_patterns += ["train", "train/*.py", "twrc_torch", "twrc_torch/algorithms", "*/algorithms/*"]
exclude_patterns = ["**/__init__.py"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_default_options = {"members": True}
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
PRIVATE = ("kernel_twin", "settings", "suit", "check_points", "is_fsk", "extra_repr")
PRIVATE += ("of", "signal_model")


def with_contents(text):
    """In the order of the README's table."""
    pages = re.findall(r"^\| \[(.*?)\]\((.*?)\.md\)", text, re.M)
    entries = "".join(f"{title} <{page}>\n" for title, page in pages)
    return f"{text}\n```{{toctree}}\n:hidden:\n{entries}```\n"


def with_reference(text):
    rows = re.findall(r"^\| (.*?) \| (`.*) \|$", text, re.M)
    sections = {title: re.findall("`(.*?)`", names) for title, names in rows}
    returned = [twrc_torch.information_rates, twrc_torch.exit_chart, twrc_torch.design_code]
    classes = [inspect.signature(x).return_annotation for x in (*returned, twrc_torch.decode_file)]
    for title, names in sections.items():
        text += f"\n## {title}\n"
        for name in names:
            text = text.replace(f"`{name}`", f"{{py:obj}}`~twrc_torch.{name}`", 1)
            value = operator.attrgetter(name)(twrc_torch)
            text += documented(f"twrc_torch.{name}", value)
    text += "\n## What the experiments return\n"
    classes += [Counts, Estimate]
    text += "".join(documented(f"{x.__module__}.{x.__name__}", x) for x in classes)
    return with_options(text)


def documented(name, value):
    kind = "class" if inspect.isclass(value) else "function"
    inherited = "\n   .. automethod:: forward\n" * name.endswith("Receiver")
    return f"\n```{{eval-rst}}\n.. auto{kind}:: {name}\n{inherited}```\n"


def with_rules(text):
    text += "\n## What may go with what\n\nAn option's name by itself means that it is given.\n\n"
    text += "| If | Then | Note |\n|---|---|---|\n"
    for given, needed, reason in RULES:
        cells = (re.sub(r"(\w+) off", r"no \1", in_words(x)) for x in (given, needed))
        text += f"| {' | '.join(cells).replace('_', '-')} | {reason} |\n"
    return text


def with_options(text):
    text = with_rules(text)
    for command in COMMANDS.values():
        text += f"\n## twrc {command.name}\n\n{command.summary}.\n\n```sh\n{command.example}\n```\n"
        for heading, fields in command.sections().items():
            text += f"\n| {heading.capitalize()} | Meaning |\n|---|---|\n"
            for field in fields:
                name, value = field.name.replace("_", "-"), field.metadata["metavar"] or "VALUE"
                usage = (
                    f"--[no-]{name}" if field.metadata["parser"] is flag else f"--{name} {value}"
                )
                cells = f"`{usage}`".replace("|", " / "), help_of(field).replace("|", r"\|")
                text += f"| {' | '.join(cells)} |\n"
    return text


def from_notebook(text):
    cells = [(x["cell_type"], "".join(x["source"])) for x in json.loads(text)["cells"]]
    return "\n\n".join(x if kind == "markdown" else f"```python\n{x}\n```" for kind, x in cells)


def prepare(app, name, source):
    file, (text,) = Path(app.env.doc2path(name)), source
    additions = {"README": with_contents, "docs/reference": with_reference}
    if file.suffix == ".py":
        text = f"# {file.name}\n\n````python\n{text}\n````\n"
    elif file.suffix == ".ipynb":
        text = from_notebook(text)
    is_linked_only = not name.startswith(("docs/", "README", "CONTRIBUTING"))
    source[0] = "---\norphan: true\n---\n" * is_linked_only + additions.get(name, str)(text)


def is_private(app, what, name, value, skip, options):
    """Fields are described with their class, and torch's hooks are not ours to document."""
    return skip or not callable(getattr(value, "fget", value)) or name in PRIVATE


def with_dashes(app, tree, name):
    """Without smartquotes, the two hyphens after an argument's name would look like a flag."""
    for text in [x for x in tree.findall(nodes.Text) if x == " -- "]:
        text.parent.replace(text, nodes.Text(" \N{EN DASH} "))


def write_index(app, error):
    redirect = '<meta http-equiv="refresh" content="0; url=README.html">\n'
    (Path(app.outdir) / "index.html").write_text(redirect)


def setup(app):
    app.connect("source-read", prepare)
    app.connect("autodoc-skip-member", is_private)
    app.connect("doctree-resolved", with_dashes)
    app.connect("build-finished", write_index)
