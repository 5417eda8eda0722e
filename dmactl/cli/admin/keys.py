"""`dmactl keys`: who may connect. These commands run on the daemon's host."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dmactl.cli.common import DEFAULT_CONFIG, JsonOption, group, print_json, print_table
from dmactl.errors import InvalidError
from dmactl_fileio.escaping import printable

if TYPE_CHECKING:
    from dmactl.files.keys import KeyFolder

_Config = Annotated[Path, typer.Option("--config", "-c", help="The daemon's configuration.")]
_Name = Annotated[str, typer.Argument(help="Whose key it is, as the history will show it.")]
_RELOAD = "A running daemon takes this up on SIGHUP (`systemctl reload dmactl`)."


def register(app: typer.Typer) -> None:
    keys = group(app, "keys", "Make, list and revoke the keys that clients connect with.")
    keys.command()(add)
    keys.command("list")(list_keys)
    keys.command()(revoke)


def add(
    name: _Name,
    read_only: Annotated[bool, typer.Option("--read-only", help="It may change nothing.")] = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The client's file. Default: NAME.key.")
    ] = None,
    config: _Config = DEFAULT_CONFIG,
) -> None:
    """Admit a client, and write the key file to give it."""
    output = output or Path(f"{name}.key")
    _folder(config).add(name, "read-only" if read_only else "control", output)
    print(f"Wrote {output}. It is a secret: move it to the client, and name it in DMACTL_KEY.")
    print(_RELOAD)


def list_keys(config: _Config = DEFAULT_CONFIG, as_json: JsonOption = False) -> None:
    """List the keys that are admitted."""
    grants, faults = _folder(config).grants()
    if as_json:
        keys = [{"name": name} | vars(grant) for name, grant in grants.items()]
        print_json({"keys": keys, "warnings": faults})
        return
    rows = [[name, grant.role, grant.public_key] for name, grant in grants.items()]
    print_table(["name", "role", "public key"], rows)
    for fault in faults:
        print(f"warning: {printable(fault)}")


def revoke(name: _Name, config: _Config = DEFAULT_CONFIG) -> None:
    """Stop admitting a key."""
    _folder(config).revoke(name)
    print(f"Revoked {name}. {_RELOAD}")


def _folder(config: Path) -> "KeyFolder":
    from dmactl.config import load_config
    from dmactl.files.keys import KeyFolder

    keys_dir = load_config(config).access.keys_dir
    if keys_dir is None:
        raise InvalidError(f'{config} uses no keys; add [access] with keys_dir = "keys" to it')
    return KeyFolder(keys_dir)
