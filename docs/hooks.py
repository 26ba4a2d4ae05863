"""MkDocs' hooks: pages from the README and the notebook, equations as MathML, and the reference from the code."""

import importlib
import inspect
import re
from collections.abc import Iterable, Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files, InclusionLevel
from nbconvert import MarkdownExporter

import fdbf
from fdbf import cli
from fdbf.readers.options import ArrayOptions, Group
from fdbf.service import create_app

ROOT = Path(__file__).parents[1]
PUBLIC_MODULES = ["codebook", "unit", "bench", "verifier", "baselines", "synthetic", "plots", "service"]


def on_files(files: Files, config: Any) -> Files:
    """Add the pages that live outside docs/, or in another form."""
    tour, resources = MarkdownExporter().from_filename(str(ROOT / "docs" / "tour.ipynb"))
    pages = {"tour.md": tour, **resources["outputs"]}
    for name, source in (("index.md", "README.md"), ("CHANGELOG.md", "CHANGELOG.md")):
        pages[name] = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content, inclusion=InclusionLevel.INCLUDED))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Pages are written to read on a code host too, so their links name the files as they are in the repository."""
    markdown = markdown.replace("](../CHANGELOG.md", "](CHANGELOG.md").replace("](tour.ipynb", "](tour.md")
    markdown = re.sub(r"<!-- generated: (\w+) -->", lambda mark: "\n\n".join(_PARTS[mark[1]]()), markdown)
    return re.sub(
        r"```math\n(.*?)```",
        lambda block: f'<div class="math">{convert(block[1], display="block")}</div>',
        markdown,
        flags=re.DOTALL,
    )


def _python() -> Iterator[str]:
    listed = set()
    for module in (fdbf, *(importlib.import_module(f"fdbf.{name}") for name in PUBLIC_MODULES)):
        yield f"## {module.__name__}\n\n{module.__doc__}"
        for name in module.__all__:
            member = getattr(module, name)
            if inspect.ismodule(member):
                continue
            if name != member.__name__:
                yield f"### {name}\n\nAnother name for `{member.__name__}`."
            if member not in listed:
                listed.add(member)
                yield f"::: {member.__module__}.{member.__name__}"


def _commands() -> Iterator[str]:
    options = {option.name for option in fields(ArrayOptions)}
    for name in cli.COMMANDS:
        command = cli.load_command(name)
        listed = [flag for flag in command.params if not flag.hidden]
        own = [flag for flag in listed if flag.name not in options or not flag.rich_help_panel]
        arguments = [flag for flag in own if flag.param_type_name == "argument"]
        usage = [flag.name.upper() if flag.required else f"[{flag.name.upper()}]" for flag in arguments]
        yield f"## fdbf {name}\n\n```text\n{' '.join(['fdbf', name, *usage])}\n```\n\n{command.help}"
        yield _definitions(_flag(flag, flag in arguments) for flag in own)
        if shared := [flag.opts[0] for flag in listed if flag not in own]:
            taken = "the" if "--grid" in shared else " and ".join(f"`{flag}`" for flag in shared) + ", of the"
            yield f"It also takes {taken} [array options](options.md)."


def _flag(flag: Any, is_argument: bool) -> tuple[list[str], str]:
    has_default = flag.default is not None and flag.default is not False
    note = " Required." if flag.required else f" The default is `{flag.default}`." * has_default
    return [flag.name.upper()] if is_argument else [*flag.opts, *flag.secondary_opts], flag.help + note


def _options() -> Iterator[str]:
    sections = griffe.Docstring(ArrayOptions.__doc__ or "").parse("google", warnings=False)
    details = {each.name: each.description for part in sections if part.kind == "attributes" for each in part.value}
    for group in Group:
        options = [option for option in fields(ArrayOptions) if option.metadata["group"] is group]
        yield f"## {group}"
        yield _definitions(([o.name], f"{o.metadata['meaning']} {details.pop(o.name, '')}") for o in options)
    if details:
        raise ValueError(f"The docstring of ArrayOptions names no option: {', '.join(details)}")


def _settings() -> Iterator[str]:
    groups = ("data", "teacher", "model", "trainer", "logger")
    paths = [ROOT / "conf" / "label.yaml", ROOT / "conf" / "train.yaml"]
    for path in paths + [path for group in groups for path in sorted((ROOT / "conf" / group).glob("*.yaml"))]:
        text = re.sub(r"(?m)^(defaults|hydra):\n( .*\n)+", "", path.read_text(encoding="utf-8"))
        group = path.parent.name
        title = f"fdbf-{path.stem}" if group == "conf" else group if path.stem == "default" else f"{group}={path.stem}"
        yield f"## {title}\n\n```yaml\n{text.strip()}\n```"


def _routes() -> Iterator[str]:
    description = create_app(fdbf.Beamformer.example()).openapi()
    for path, methods in description["paths"].items():
        for method, route in methods.items():
            yield f"## {method.upper()} {path}\n\n{route['description']}"
            if body := _models_in(route.get("requestBody")):
                yield f"It takes a {body}."
            replies = sorted(route["responses"].items())
            yield _definitions(([status], f"{_sentence(r['description'])} {_models_in(r)}") for status, r in replies)
    yield "## Bodies"
    for name, model in description["components"]["schemas"].items():
        yield f"### {name}\n\n{model.get('description', '')}"
        for field, kind in model["properties"].items():
            optional = "" if field in model.get("required", ()) else "Optional."
            yield "- " + " ".join([f"`{field}`", optional, kind.get("description", ""), _models_in(kind)])


def _models_in(part: Any) -> str:
    return " or ".join(f"[{name}](#{name.lower()})" for name in re.findall(r"#/components/schemas/(\w+)", str(part)))


def _sentence(text: str) -> str:
    return text.rstrip(".") + "."


def _definitions(entries: Iterable[tuple[list[str], str]]) -> str:
    """A list, which unlike a table reads well on a narrow screen."""
    lines = ((", ".join(f"`{name}`" for name in names), " ".join(text.split())) for names, text in entries)
    return "\n".join(f"- {names}: {text}" for names, text in lines)


_PARTS = {"python": _python, "commands": _commands, "options": _options, "settings": _settings, "routes": _routes}
