"""Builds the manual: sphinx-build -W docs build/site"""

import inspect
import re
from importlib import import_module

from jax.typing import ArrayLike, DTypeLike
from sphinx.util import logging
from sphinx.util.typing import stringify_annotation

import evojax_suite
from evojax_suite.core import aliases, registry
from evojax_suite.storage.files import PathLike

project = html_title = "evojax_suite"
release = evojax_suite.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
html_theme = "furo"
html_show_copyright = html_show_sourcelink = html_copy_source = add_module_names = False
html_static_path = html_css_files = ["wide.css"]
smartquotes_action = "D"  # dashes only: a quoted word is often a string to copy
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".gp, .go"

PUBLIC = ("", ".algorithms", ".problems", ".design", ".extend", ".study")
FAMILIES = {
    "portfolio": "The default",
    "strategies": "Evolution strategies",
    "restarts": "CMA-ES with restarts",
    "local": "Quasi-Newton methods",
    "differential": "Differential evolution",
    "swarm": "Swarms",
    "bayesian": "Bayesian optimisation",
    "genetic": "Genetic algorithms",
    "programming": "Evolutionary programming",
    "fireworks": "Fireworks",
    "baselines": "Baselines",
    "pareto": "Evolutionary algorithms",
    "firefly": "Fireflies",
    "diversity": "Quality-diversity",
}
MEMBERS = {"EGGROLL": "   :members: written_out\n"}
ALIASES = {name: getattr(aliases, name) for name in ("Flags", "Count", "Key", "Rows")}
ALIASES = {"ArrayLike": ArrayLike, "DTypeLike": DTypeLike, "PathLike": PathLike} | ALIASES


def list_algorithms(app, page, source):
    """Replaces a page's marker with the classes from the registry, by family."""

    def listed(marker):
        families = {folder: {} for folder in FAMILIES}
        for entry in registry.entries("evojax_suite.algorithms"):
            if (entry.multi, entry.diverse) == (marker[1] == "several objectives", marker[1] == "diversity"):
                families[entry.target.split(".")[2]][entry.load().__name__] = None
        return "\n".join(
            f"## {FAMILIES[folder]}\n```{{eval-rst}}\n"
            + "".join(
                f".. autoclass:: evojax_suite.algorithms.{name}\n{MEMBERS.get(name, '')}" for name in names
            )
            + "```"
            for folder, names in families.items()
            if names
        )

    source[0] = re.sub(r"<!-- the algorithms for (.*) -->", listed, source[0])


def shorten(app, what, name, value, options, signature, returns):
    """At run time an alias is its whole union, so this puts its name back."""

    def short(text):
        for alias, union in ALIASES.items():
            text = text.replace(stringify_annotation(union, "smart"), alias)
        return text

    if name.rpartition(".")[2] in ("Space", "State", "Batch", "Result", "ParetoResult", "Results", "Status"):
        return "", None  # nobody calls these
    return signature and short(signature), returns and short(returns)


def require_every_public_name(app, environment):
    documented = environment.get_domain("py").objects
    for module in (import_module(f"evojax_suite{path}") for path in PUBLIC):
        for name in dir(module) if module is evojax_suite.algorithms else module.__all__:
            places = {f"{module.__name__}.{name}", f"evojax_suite.{name}"}
            if not inspect.ismodule(getattr(module, name)) and places.isdisjoint(documented):
                logging.getLogger(__name__).warning(f"the reference lacks {module.__name__}.{name}")


def setup(app):
    app.connect("source-read", list_algorithms)
    app.connect("autodoc-process-signature", shorten)
    app.connect("env-check-consistency", require_every_public_name)
