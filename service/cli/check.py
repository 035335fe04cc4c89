"""`feddoa check`."""

import json
import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from service.cli.reading import ArrayFlag, resolved, sized
from trainer.arrays.geometry import Array
from trainer.captures.capture_set import CaptureSet
from trainer.captures.flags import reading_flags
from trainer.captures.options import ReadOptions
from trainer.captures.reading import read_recordings
from trainer.estimation.diagnosis import Finding, examine


@reading_flags()
def check(
    data: Annotated[
        list[Path], typer.Argument(help="A capture set, recordings, or a folder with a labels.csv.")
    ],
    array: ArrayFlag = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
    *,
    options: ReadOptions,
) -> None:
    """Say what is wrong with an array or its labels. Exits with 1 if something is."""
    reading = read_recordings(data, sized(options, array) if array else options)
    parsed = resolved(array or f"ula:{reading.captures.size}", reading, options)
    findings = [_beside_flags(finding, options) for finding in examine(reading, parsed)]
    n_faults = sum(finding.fault for finding in findings)
    if as_json:
        about = {"n_captures": len(reading.captures), "array": parsed.spec}
        print(json.dumps(about | {"findings": [asdict(finding) for finding in findings]}, indent=2))
    else:
        print(_summary(reading.captures, parsed, assumed=array is None))
        for finding in findings:
            print(f"{'Fault' if finding.fault else 'Note'} ({finding.code}): {finding.message}")
        if not n_faults:
            print("All is in order.")
    if n_faults:
        raise typer.Exit(1)


def _beside_flags(finding: Finding, options: ReadOptions) -> Finding:
    """A finding speaks of the captures as they were read, but its flags will apply to the files."""
    message = finding.message
    if options.conjugate:
        message = re.sub("give --conjugate[^.]*", "leave out --conjugate", message)
    if (order := options.channel_order) and (advice := re.search(r"(?<=--channels )[\d,]+", message)):
        channels = ",".join(str(order[int(at)]) for at in advice[0].split(","))
        message = message[: advice.start()] + channels + message[advice.end() :]
    return replace(finding, message=message)


def _summary(captures: CaptureSet, array: Array, assumed: bool) -> str:
    line = (
        f"{len(captures)} captures of {array.spec}{' (assumed; give --array for another)' if assumed else ''}"
    )
    labels = (
        np.empty(0) if captures.angle_deg is None else captures.angle_deg[np.isfinite(captures.angle_deg)]
    )
    if not labels.size:
        return f"{line}, with no labels: only the channels are checked."
    return f"{line}, labelled from {labels.min():.1f}° to {labels.max():.1f}°."
