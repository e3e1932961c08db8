"""Filling in the page, for a pair, one image or a product."""

import base64
from collections.abc import Sequence
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from blurid.report import plots
from blurid.report.gallery import WIDE, Extras, gallery
from blurid.result import wording
from blurid.result.fit import Fit
from blurid.runtime.outputs import PathLike, atomic

_SIDES = ("size", "grid", "block_size")
_CHOSEN = ("penalty", "order", "lam", "delta")


def write_report(path: PathLike, fit: Fit, illustrations: Sequence[Extras]) -> None:
    """Write the page for `fit`, given the illustrations of each band."""
    roles = ["Image"] if wording.is_lone(fit) else ["Sharp", "Blurred"]
    write_page(
        path,
        "page.html.jinja",
        fit=fit,
        wording=wording,
        names=dict(zip(roles, fit.origin["images"][0], strict=True)),
        galleries=[gallery(fit, index, extras) for index, extras in enumerate(illustrations)],
        wide=WIDE,
        settings=_settings(fit),
    )


def write_page(path: PathLike, template: str, **context: Any) -> None:
    """Fill in a template of this folder. Its filter ``embedded`` takes a figure."""
    templates = Environment(
        loader=PackageLoader("blurid.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    templates.filters["embedded"] = _embedded
    page = templates.get_template(template).render(context)
    with atomic(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")


def _settings(fit: Fit) -> dict[str, str]:
    """Those that were set, given or not."""
    used = dict(fit.origin["settings"])
    if not wording.is_lone(fit):
        used |= {"size": fit.layout.size, "ratio": fit.layout.ratio}
        used |= {"block_size": fit.origin["block_size"]}
    return {
        "lambda" if name == "lam" else name.replace("_", "-"): _worded(name, value)
        for name, value in used.items()
        if value is not None or name in _CHOSEN
    }


def _worded(name: str, value: Any) -> str:
    if value is None:
        return "chosen from the data"
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, list | tuple):
        return (" x " if name in _SIDES else ", ").join(map(str, value))
    return str(value)


def _embedded(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(plots.as_png(figure)).decode()
