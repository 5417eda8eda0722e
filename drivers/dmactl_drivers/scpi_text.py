"""The text that SCPI instruments share: command templates, numbers and the error queue."""

import re
import string

from pydantic import AfterValidator, BeforeValidator

from dmactl_drivers.errors import ProtocolError
from dmactl_drivers.links import Link

LONGEST_COMMAND = 1000
_LONGEST_QUEUE = 100
_EXAMPLES = {"channel": 1, "volts": 1.0, "frequency_hz": 10**9}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_LABEL = r"(?!e)(?:[a-z:][\w:]*[ =]+|[a-z]+)"  # but not "ERROR 5", nor "E5"
# A Siglent SPD3303X says "0  No Error", with no comma. A reading such as "0.000" is no such answer.
_NO_ERROR = re.compile(r'[-+]?0+([\s,;:"].*)?|"?no errors?"?', re.IGNORECASE)

OneOrMore = BeforeValidator(lambda lines: [lines] if isinstance(lines, str) else lines)


def template_fields(template: str) -> dict[str, str]:
    """Each `{field}`, with its format specification."""
    parts = string.Formatter().parse(template)
    return {name: spec or "" for _, name, spec, _ in parts if name is not None}


def template_of(*allowed: str) -> AfterValidator:
    """Accepts one line for `str.format`, whose fields are among `allowed`."""

    def check(template: str) -> str:
        if not (template.isascii() and template.isprintable()):
            raise ValueError("must be one line of ASCII; give several commands as a list")
        if len(template) > LONGEST_COMMAND:
            raise ValueError(f"is longer than {LONGEST_COMMAND} characters")
        for _, name, spec, _ in string.Formatter().parse(template):
            if name is not None and name not in allowed:
                offered = " and ".join(f"{{{each}}}" for each in allowed) or "no field"
                raise ValueError(f"has the field {{{name}}}, but takes {offered}")
            if re.search(r"{|\d{4}" + "|[,_%c]" * (name == "frequency_hz"), spec or ""):
                raise ValueError(f"{{{name}:{spec}}} would not give a plain number")
        template.format(**_EXAMPLES)
        return template

    return AfterValidator(check)


def number_in(reply: str, unit: str) -> float | None:
    """The one number of a reply such as `5.0`, `5.0V` or, from an Aim-TTi supply, `VP1 5.0`."""
    found = re.fullmatch(rf"{_LABEL}?({_NUMBER}) ?(?:{unit})?", reply, re.IGNORECASE)
    return float(found[1]) if found else None


def take_errors(link: Link, query: str = "SYST:ERR?") -> list[str]:
    """Empty the error queue."""
    errors: list[str] = []
    while not _NO_ERROR.fullmatch(entry := link.query(query)):
        errors.append(entry[:120])
        if len(errors) > _LONGEST_QUEUE:
            raise ProtocolError(f"{link.settings.address} answers every {query} with {entry!r:.80}")
    return errors


def check_error_queue(link: Link, device: str, doing: str, query: str = "SYST:ERR?") -> None:
    """Empty the queue, and raise `ProtocolError` with what it held."""
    if errors := take_errors(link, query):
        found = "; ".join(list(dict.fromkeys(errors))[:5])
        raise ProtocolError(f"the {device} at {link.settings.address} refused {doing}: {found}")
