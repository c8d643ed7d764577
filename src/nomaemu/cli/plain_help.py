"""Help that names what a value is for, and not its Python type."""

import re
from typing import Any

from typer.core import TyperCommand

_TYPE = re.compile(r" (<(str|int|float|path)( range)?>|TEXT|PATH|(INTEGER|FLOAT)( RANGE)?)$")
_RANGE = re.compile(r"(; | +\[)[\d.]*(<=)?x[<>]=[\d.]+\]")
_VALUES = {
    "--out": "PATH",
    "--keys": "FOLDER",
    "--policy": "FILE",
    "--bind": "ADDRESS",
    "--wait": "SECONDS",
    "--node": "NAME",
    "--type": "NAME",
}


def _plain(parameter: Any, label: str, text: str) -> tuple[str, str]:
    is_option = parameter.param_type_name == "option"
    label = _TYPE.sub(f" {_VALUES.get(parameter.opts[0], 'N')}" if is_option else "", label)
    return label, _RANGE.sub(lambda found: "]" if found[1] == "; " else "", text)


class PlainCommand(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        for title, kind in (("Arguments", "argument"), ("Options", "option")):
            records = [
                _plain(parameter, *record)
                for parameter in self.get_params(ctx)
                if parameter.param_type_name == kind and (record := parameter.get_help_record(ctx))
            ]
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)
