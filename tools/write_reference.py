"""Write docs/commands.md and docs/configuration.md from the schemas: `make reference`."""

import json
from pathlib import Path

from dmactl import User, errors
from dmactl.beamforming.options import SolveOptions
from dmactl.config import Config
from dmactl.service.commands import all_commands
from dmactl.service.control.calls import ChangeParams, ControlParams
from dmactl_drivers.boards import BoardSettings
from dmactl_drivers.boards.registry import BUILT_IN, find_driver

DOCS = Path(__file__).parent.parent / "docs"
NOTICE = "<!-- Written by `make reference` from the schemas. Edit those, not this page. -->"
_NEEDS = {
    "read": "Always allowed.",
    "control": "Needs a control key.",
    "job": "Needs a control key, and the lease unless you started the job before it was taken.",
    "owner": "Needs a control key, and the lease if one is held.",
    "change": "Needs a control key, and the lease if one is held. Waits its turn.",
}
_SHARED = {
    "solver options": SolveOptions,
    "change parameters": ChangeParams,
    "control parameters": ControlParams,
}


def type_of(schema):
    if "$ref" in schema:
        return "user" if schema["$ref"].endswith("/User") else "table"
    if choices := schema.get("anyOf") or schema.get("oneOf"):
        return " or ".join(type_of(each) for each in choices if each.get("type") != "null")
    if "enum" in schema or "const" in schema:
        return ", ".join(f"`{value}`" for value in schema.get("enum", [schema.get("const")]))
    if schema.get("title", "").endswith(" array"):
        return schema["title"]
    if "prefixItems" in schema:
        return f"{len(schema['prefixItems'])} {type_of(schema['prefixItems'][0])}s"
    if schema.get("items"):
        return f"list of {type_of(schema['items'])}"
    return schema.get("format") or schema.get("type", "any")


def field_table(model, without=()):
    schema = model.model_json_schema()
    rows = []
    for name, field in schema["properties"].items():
        if name in without:
            continue
        default = field.get("default")
        shown = "" if default is None else f"`{json.dumps(default, ensure_ascii=False)}`"
        shown = "required" if name in schema.get("required", ()) else shown
        meaning = " ".join(field.get("description", "").split()).replace("|", "\\|")
        assert meaning, f"{model.__name__}.{name} has no description"
        rows.append(f"| `{name}` | {type_of(field)} | {shown} | {meaning} |")
    return ["| Key | Type | Default | Meaning |", "|---|---|---|---|", *rows, ""] if rows else []


def summary(documented):
    return " ".join((documented.__doc__ or "").split("\n\n")[0].split()).replace("|", "\\|")


def commands_page():
    lines = [NOTICE, "", "# Socket commands", ""]
    lines += ["[The socket](socket.md) describes requests, solutions and events.", ""]
    for entry in all_commands().values():
        shared, covered = [], set()
        for title, model in _SHARED.items():
            if issubclass(entry.params, model) and not covered >= set(model.model_fields):
                shared.append(f"[{title}](#{title.replace(' ', '-')})")
                covered |= set(model.model_fields)
        required = {
            name for name, field in entry.params.model_fields.items() if field.is_required()
        }
        also = f" Takes the {' and the '.join(shared)}." if shared else ""
        lines += [f"## `{entry.name}`", "", entry.description, ""]
        lines += [_NEEDS[entry.access.value] + also, ""]
        lines += [*field_table(entry.params, covered - required), f"Returns: {entry.returns}", ""]
    for title, model in {"user": User, **_SHARED}.items():
        lines += [f"## {title.capitalize()}", "", summary(model), "", *field_table(model)]
    lines += ["## Errors", "", "| `data.kind` | Code | Python exception | Meaning |"]
    lines += ["|---|---|---|---|"]
    for error in errors.DmactlError.__subclasses__():
        lines += [f"| `{error.kind}` | {error.code} | `{error.__name__}` | {summary(error)} |"]
    return lines


def models_in(annotation):
    if isinstance(annotation, type) and hasattr(annotation, "model_fields"):
        yield annotation
    for argument in getattr(annotation, "__args__", ()):
        yield from models_in(argument)


def section(path, model, is_list):
    kind = model.model_fields.get("kind")
    title = f"`[[{path}]]`" if is_list else f"`[{path}]`"
    title += f' with `kind = "{kind.annotation.__args__[0]}"`' if kind else ""
    lines = [f"## {title}", "", summary(model), "", *field_table(model)]
    if model is BoardSettings:
        for name in BUILT_IN:
            if table := field_table(find_driver(name).Settings, unchanged_keys(name)):
                lines += [f'### `driver = "{name}"`', "", *table]
    return lines + subsections(f"{path}.", model)


def unchanged_keys(driver):
    own = find_driver(driver).Settings.model_fields
    common = BoardSettings.model_fields
    return {name for name, field in common.items() if own[name].default == field.default}


def subsections(prefix, model):
    return [
        line
        for name, field in model.model_fields.items()
        for inner in models_in(field.annotation)
        for line in section(prefix + name, inner, "list[" in str(field.annotation))
    ]


def configuration_page():
    introduction = (
        "`dmactl init` writes a file to start from, and `dmactl check` validates one. Every\n"
        "section is optional. Unknown keys are errors, and relative paths start at the file."
    )
    return [NOTICE, "", "# Configuration", "", introduction, "", *subsections("", Config)]


def pages():
    made = {"commands.md": commands_page(), "configuration.md": configuration_page()}
    return {DOCS / name: "\n".join(lines).rstrip() + "\n" for name, lines in made.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
