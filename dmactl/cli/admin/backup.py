"""`dmactl backup` and `dmactl restore`. They run on the daemon's host."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dmactl.cli.common import JsonOption, config_or_default, print_json
from dmactl.errors import InvalidError

_Config = Annotated[
    Path | None,
    typer.Option("--config", "-c", help="The daemon's configuration. Default: as dmactl serve."),
]


def register(app: typer.Typer) -> None:
    app.command()(backup)
    app.command()(restore)


def backup(
    output: Annotated[Path, typer.Argument(help="The zip file to write.")],
    config: _Config = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Save the history, tables, beams, learnt users and readings. The daemon may be running."""
    from dmactl.service.storage.backup import back_up

    if output.exists() and not force:
        raise InvalidError(f"{output} exists; give another name, or --force to replace it")
    contents = back_up(_state_dir(config), output)
    if as_json:
        print_json(contents)
    else:
        print(f"Wrote {output}: {_described(contents)}.")


def restore(
    file: Annotated[Path, typer.Argument(help="From dmactl backup.")],
    config: _Config = None,
    as_json: JsonOption = False,
) -> None:
    """Put a backup in place of the daemon's state, which is kept aside. Stop the daemon first."""
    from dmactl.service.storage import backup

    folder = _state_dir(config)
    contents = backup.restore(file, folder)
    if as_json:
        print_json(contents)
        return
    print(f"Restored to {folder}: {_described(contents)}.")
    if contents["kept"]:
        print(f"What was there is in {contents['kept']}; delete that when you no longer need it.")
    if contents["is_behind"]:
        print("The pattern may have changed since the backup, so the daemon will start safe.")


def _state_dir(config: Path | None) -> Path:
    from dmactl.config import load_config

    return load_config(config_or_default(config)).service.state_dir


def _described(contents: dict[str, Any]) -> str:
    return (
        "changes {changes} (to generation {generation}), beams {beams}, learnt users "
        "{learnt_users}, sets of readings {readings}"
    ).format(**contents)
