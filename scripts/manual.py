"""Hooks for MkDocs. They write the reference from the code, and give each linked file of the repository a page."""

import re
from pathlib import Path

import typer
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

from earl_spark.cli import app
from earl_spark.config.cohort import CohortSettings
from earl_spark.config.reference import settings_reference

ROOT = Path(__file__).parents[1]
# Such a link leaves docs/. It works where the repository is browsed, and would not in the built manual.
OUTWARD_LINK = re.compile(r"\]\(\.\./([^)#]+)\)")
LANGUAGES = {".py": "python", ".yaml": "yaml", ".yml": "yaml", ".sh": "sh", ".cff": "yaml", ".md": "markdown"}


def on_files(files, config):
    pages = {"reference/commands.md": commands_page(), "reference/schema.md": schema_page()}
    for page in Path(config.docs_dir).glob("*.md"):
        for target in OUTWARD_LINK.findall(page.read_text(encoding="utf-8")):
            pages[page_of(target)] = listing(target)
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown, page, config, files):
    if "/" in page.file.src_uri:
        return markdown
    return OUTWARD_LINK.sub(lambda link: f"]({page_of(link[1])})", markdown)


def page_of(target):
    return f"repository/{target}.md"


def listing(target):
    """A file, or each file of a folder."""
    path = ROOT / target
    if not path.exists():
        raise PluginError(f"The manual links to {target}, which the repository does not have.")
    lines = [f"# {target}"]
    for file in [path] if path.is_file() else sorted(each for each in path.rglob("*") if each.suffix in LANGUAGES):
        title = file.relative_to(ROOT)
        lines.append(f'````{LANGUAGES.get(file.suffix, "text")} title="{title}"\n{file.read_text("utf-8")}````')
    return "\n\n".join(lines)


def commands_page():
    lines = ["# Commands", "This page is written from the command line's own help."]
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        usage = [each.name.upper() if each.required else f"[{each.name.upper()}]" for each in arguments]
        rows = [
            [f"`{each.name.upper() if each in arguments else each.opts[0]}`", default_text(each.default), each.help]
            for each in command.params
        ]
        lines += [f"## {name}", f"`{' '.join(['earl-spark', name, *usage])}`", command.help]
        lines += [table(["Argument or option", "Default", "Meaning"], rows)] if rows else []
    return "\n\n".join(lines)


def schema_page():
    lines = ["# Every setting and its type"]
    lines.append("This page is written from the settings' schema. [Settings](../settings.md) explains them.")
    for title, settings in (("A run", settings_reference()), ("A cohort", settings_reference(CohortSettings))):
        lines += [f"## {title}", table(["Setting", "Type", "Default", "Meaning"], list(setting_rows(settings)))]
    return "\n\n".join(lines)


def setting_rows(settings, prefix=""):
    for setting in settings:
        default = "required" if setting.required else default_text(setting.default)
        yield [f"`{prefix}{setting.name}`", setting.type, default, setting.meaning]
        yield from setting_rows(setting.keys, prefix=f"{prefix}{setting.name}.")


def default_text(default):
    return "" if default is None or default in ((), {}) else f"`{default}`"


def table(header, rows):
    def line(cells):
        plain = (re.sub(r"([|*\[\]])", r"\\\1", cell or "") for cell in cells)
        return f"| {' | '.join(plain)} |"

    return "\n".join([line(header), line("---" for _ in header), *map(line, rows)])
