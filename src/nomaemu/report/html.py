"""What the pages share: their templates, and not replacing someone else's file."""

from pathlib import Path
from typing import Any

import jinja2

from nomaemu.results.tables import write_atomically
from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.times import time_text

TEMPLATES = Path(__file__).with_name("templates")
_SIGNATURE = b'<meta name="generator" content="nomaemu'


def check_replaceable(page: Path) -> None:
    if page.is_file():
        with page.open("rb") as file:
            if _SIGNATURE not in file.read(1000):
                raise ScenarioError(
                    f"{page} is not a report. Choose another --out, or --overwrite."
                )


def write_page(page: Path, template: str, **values: Any) -> None:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"count": "{:,}".format, "time": time_text}
    write_atomically(page, environment.get_template(template).render(**values))
