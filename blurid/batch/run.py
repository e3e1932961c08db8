"""One batch from start to end: find what is left to do, share it out, and sum it all up."""

import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

from tqdm import tqdm

from blurid.batch import ranks, tables
from blurid.batch.records import REPORT, RESULTS, TRENDS, Folder, Record, stamp_of
from blurid.batch.scenes import Scene, find_scenes
from blurid.batch.series import Series, series_of
from blurid.batch.tasks import Task
from blurid.batch.workers import Crew
from blurid.runtime.errors import InputError


@dataclass(frozen=True)
class Outcome:
    rows: list[tables.Row]
    series: list[Series]
    scenes: int
    earlier: int
    """How many of them an earlier run had done."""
    failed: int

    def in_words(self) -> str:
        outliers = len({row["key"] for row in self.rows if row.get("stands_out")})
        counts = {"done earlier": self.earlier, "failed": self.failed, "standing out": outliers}
        parts = [f"{self.scenes} scene{'s' * (self.scenes != 1)}"]
        parts += [f"{count} {what}" for what, count in counts.items() if count]
        widths = [s for s in self.series if s.figure == "fwhm" and s.trend.error is not None]
        lines = [f"  {each.title}: {each.axis} FWHM {each.in_words()}" for each in widths]
        return "\n".join([", ".join(parts), *lines])


def run_batch(
    task: Task,
    arguments: Sequence[str],
    *,
    jobs: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Outcome | None:
    """Each scene's warnings and failure go to stderr. Only the first rank has an outcome."""
    wanted = ",".join(str(task.options.get(name) or "") for name in ("band", "sharp_band"))
    names = [name for name in wanted.split(",") if name and not name.isdecimal()]
    scenes = find_scenes(arguments, task.folder, names)
    _check(task, scenes)
    folder, team = Folder(task.folder), ranks.join()
    with closing(Crew(task, len(scenes), jobs)) as crew:
        crew.check()
        stamps: dict[str, str] = team.agree(lambda: _pending(task, scenes, folder, overwrite))
        if len(left := [scene for scene in scenes if scene.key in stamps]) < len(stamps):
            raise InputError("this rank finds other scenes than rank 0; give all the same paths")
        earlier, hidden = len(scenes) - len(left), not (progress and team.is_first)
        bar = tqdm(total=len(scenes), initial=earlier, unit="scene", leave=False, disable=hidden)

        def tick() -> None:
            bar.update(earlier + team.add("done", 0) - bar.n)

        with bar:
            for scene, record in crew.work(_claimed(left, team), tick):
                folder.save(scene, replace(record, stamp=stamps[scene.key]))
                _tell(scene, record)
                team.add("done")
                tick()
            team.leave(tick)
    return _sum_up(task.command, folder, scenes, earlier) if team.is_first else None


def _pending(
    task: Task, scenes: Sequence[Scene], folder: Folder, overwrite: bool
) -> dict[str, str]:
    """The stamps that the scenes which are not yet done will get, by their keys."""
    run = folder.begin(task.command, task.options | {"format": task.suffix}, overwrite=overwrite)
    stamps = ((scene, stamp_of(scene, task.options, run)) for scene in scenes)
    return {scene.key: stamp for scene, stamp in stamps if not folder.is_done(scene, stamp)}


def _claimed(scenes: Sequence[Scene], team: ranks.Ranks) -> Iterator[Scene]:
    while (taken := team.add("taken")) <= len(scenes):
        yield scenes[taken - 1]


def _tell(scene: Scene, record: Record) -> None:
    for kind, texts in (("warning", record.warnings), ("error", [record.error])):
        for text in filter(None, texts):
            is_named = re.search(rf"(^| ){re.escape(scene.name)}[ :;,]", text)
            named = text if is_named else f"{scene.name}: {text}"
            tqdm.write(f"{kind}: {named}", sys.stderr)


def _check(task: Task, scenes: Sequence[Scene]) -> None:
    for scene in scenes:
        if task.command == "estimate" and not ("sharp" in scene.others or task.options.get("band")):
            raise InputError(
                f"{scene.name} has no sharp image; give a list with the columns sharp and blurred, "
                "or make each scene its own pair with --sharp-band and --band"
            )
        if task.command == "deblur" and not ("kernel" in scene.others or task.options["kernel"]):
            raise InputError(
                f"{scene.name} has no kernel; pass --kernel, or give a list with that column"
            )


def _sum_up(command: str, folder: Folder, scenes: Sequence[Scene], earlier: int) -> Outcome:
    from blurid.batch.page import write_page  # It imports matplotlib.

    records = {scene.key: folder.load(scene) for scene in scenes}
    rows = [row for scene in scenes for row in tables.rows_of(scene, records[scene.key])]
    series = list(series_of(rows))
    for each in series:
        for row, is_out in zip(each.rows, each.trend.outliers, strict=True):
            if is_out:
                row["stands_out"] = f"{row.get('stands_out', '')} {each.column}".strip()
    tables.write_table(folder.path / RESULTS, tables.COLUMNS[command], rows)
    tables.write_table(folder.path / TRENDS, tables.TREND_COLUMNS, [s.summary() for s in series])
    write_page(folder.path / REPORT, command, rows, records, series)
    folder.finish()
    failed = sum(bool(record.error) for record in records.values())
    return Outcome(rows, series, len(scenes), earlier, failed)
