"""Says what is wrong with an array, its recordings or their labels, before anyone trains on them."""

from dataclasses import replace

import numpy as np

from trainer.arrays.geometry import Array
from trainer.captures.bands import band_hz, same_band
from trainer.captures.checks import find_faults, require_size
from trainer.captures.reading import Reading
from trainer.estimation.diagnosis.channels import check_channels
from trainer.estimation.diagnosis.findings import Finding, listed
from trainer.estimation.diagnosis.labels import check_labels

__all__ = ["Finding", "diagnose", "examine"]

_MOST_ENTRIES = 2**19  # of covariances; a fault of the array shows in a sample of the captures
_FAULTY_NOTES = ("clipped", "dc_offset", "unequal_lengths")


def diagnose(reading: Reading, array: Array) -> list[Finding]:
    """The faults alone."""
    return [finding for finding in examine(reading, array) if finding.fault]


def examine(reading: Reading, array: Array) -> list[Finding]:
    """Faults, then remarks."""
    captures = reading.captures
    require_size(captures, array.size)
    faults = find_faults(captures)
    findings = _from_samples(reading)
    for code in dict.fromkeys(fault.code for fault in faults.values()):
        rows = [row for row, fault in faults.items() if fault.code == code]
        findings.append(Finding(code, f"{faults[rows[0]].detail} {_where(reading, rows)}"))
    if (band := band_hz(captures)) and not same_band(band, band):
        span = f"{band[0]:.6g} to {band[1]:.6g} Hz"
        findings.append(Finding("mixed_bands", f"The captures span {span}; train one model for each band."))

    sound = np.setdiff1d(np.arange(len(captures)), list(faults))
    if len(sound) > (most := max(_MOST_ENTRIES // array.size**2, 500)):
        sound = np.sort(np.random.default_rng(0).choice(sound, most, replace=False))
    if len(sound):
        sample = replace(captures, group=_recordings(reading)).take(sound)
        found, usable = check_channels(sample)
        findings += [item for item in found if item.code not in {known.code for known in findings}]
        if usable is not None and sample.angle_deg is not None:
            findings += check_labels(usable, array)
    return sorted(findings, key=lambda finding: not finding.fault)


def _recordings(reading: Reading) -> np.ndarray | None:
    """Which recording each capture came from, as far as that is known."""
    files, group = np.array(reading.files), reading.captures.group
    if len(set(reading.files)) == 1:
        return group
    if group is None:
        return files
    several = len(set(zip(reading.files, group.tolist(), strict=True))) > len(set(reading.files))
    return np.char.add(np.char.add(files, ":"), group.astype(str)) if several else files


def _from_samples(reading: Reading) -> list[Finding]:
    """What reading revealed: for each kind, its commonest form."""
    by_note = sorted(reading.rows_by_note().items(), key=lambda item: -len(item[1]))
    findings = []
    for code in dict.fromkeys(note.code for note, _ in by_note):
        notes = [(note, rows) for note, rows in by_note if note.code == code]
        rows = sorted({row for _, rows in notes for row in rows})
        where = "" if code == "unlisted_files" else f" {_where(reading, rows, code in _FAULTY_NOTES)}"
        findings.append(Finding(code, notes[0][0].message + where, code in _FAULTY_NOTES))
    return findings


def _where(reading: Reading, rows: list[int], counted: bool = True) -> str:
    count = f"{len(rows)} of {len(reading.captures)} captures, in " if counted else "In "
    return f"({count}{listed(dict.fromkeys(reading.files[row] for row in rows), 3)})"
