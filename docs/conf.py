"""The manual as a site: `sphinx-build -W docs site`."""

import subprocess
import sys
from typing import Any

from docutils import nodes
from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.errors import ExtensionError
from sphinx.util.docutils import SphinxDirective

import dsr_agents
import dsr_baselines
import dsr_bench
import dsr_gym
import dsr_logs
from dsr_bench.cli import app as command_line

project = "dsr-gym"
release = dsr_gym.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
# In docstrings, as in Markdown, backticks mark code.
default_role = "code"

autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
# One entry may describe several arguments, which only these styles allow.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]

PACKAGES = (dsr_gym, dsr_baselines, dsr_agents, dsr_logs, dsr_bench)
for package in PACKAGES:
    # autodoc overlooks names that are imported on demand.
    vars(package).update({name: getattr(package, name) for name in package.__all__})


class Commands(SphinxDirective):
    """A section for each subcommand of `dsr`, with its own help."""

    def run(self) -> list[nodes.Node]:
        sections: list[nodes.Node] = []
        for command in command_line.registered_commands:
            arguments = [sys.executable, "-m", "dsr_bench", str(command.name), "--help"]
            text = subprocess.run(arguments, capture_output=True, encoding="utf-8", check=True).stdout
            title = nodes.title(text=f"dsr {command.name}")
            body = nodes.literal_block(text, text, language="text")
            sections.append(nodes.section("", title, body, ids=[f"dsr-{command.name}"]))
        return sections


def skip_foreign_members(app: Sphinx, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """Gymnasium, stable-baselines3 and pydantic document what we inherit from them."""
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    return skip or not str(getattr(function, "__module__", "")).startswith("dsr_") or not hasattr(function, "__name__")


def require_every_name(app: Sphinx, environment: BuildEnvironment) -> None:
    public = {f"{package.__name__}.{name}" for package in PACKAGES for name in package.__all__}
    # These are the same objects as those of dsr_logs, and are described there.
    public -= {f"dsr_gym.{name}" for name in dsr_logs.__all__}
    if missing := sorted(public - set(environment.domaindata["py"]["objects"])):
        raise ExtensionError(f"the reference lacks {', '.join(missing)}")


def setup(app: Sphinx) -> None:
    app.add_directive("commands", Commands)
    app.add_lexer("csv", TextLexer)
    app.connect("autodoc-skip-member", skip_foreign_members)
    app.connect("env-check-consistency", require_every_name)
