"""MUSIC on a half-wavelength line, in two libraries: `music.py COVARIANCES.npy`.

Each line of stdin is a job, {"library", "grid_deg", "n"}; each line of stdout its {"seconds", "angle_deg"}.
Both libraries take snapshots, so each gets the fewest that have the covariance; making them is not timed.
"""

import json
import sys
import time

import numpy as np
from doa_py.algorithm import music
from doa_py.arrays import C, UniformLinearArray
from pyroomacoustics.doa import MUSIC
from pyroomacoustics.doa.doa import ModeVector


def doa_py(roots: np.ndarray, grid_deg: np.ndarray) -> tuple[float, list[float]]:
    array = UniformLinearArray(roots.shape[1], 0.5)
    snapshots = np.concatenate([roots, -roots], axis=2)  # doa_py subtracts the mean
    start = time.perf_counter()
    angles = [grid_deg[music(capture, 1, array, C, grid_deg).argmax()] for capture in snapshots]
    return time.perf_counter() - start, angles


def pyroomacoustics(roots: np.ndarray, grid_deg: np.ndarray) -> tuple[float, list[float]]:
    size = roots.shape[1]
    xy = np.array([np.zeros(size), -0.5 * np.arange(size)])
    # At these settings bin 1 has a wavelength of 1.
    finder = MUSIC(xy, fs=2, nfft=2, c=1, azimuth=np.radians(grid_deg))
    finder.mode_vec = ModeVector(xy, 2, 2, 1, finder.grid, precompute=True)
    spectra = np.stack([np.zeros_like(roots), roots], axis=2)
    angles = []
    start = time.perf_counter()
    for capture in spectra:
        finder.locate_sources(capture, freq_bins=[1])
        angles.append(np.degrees(finder.azimuth_recon[0]))
    return time.perf_counter() - start, angles


if __name__ == "__main__":
    cholesky = np.linalg.cholesky(np.load(sys.argv[1]).astype(np.complex128))
    for line in sys.stdin:
        job = json.loads(line)
        library = {"doa_py": doa_py, "pyroomacoustics": pyroomacoustics}[job["library"]]
        seconds, angle_deg = library(cholesky[: job["n"]], np.array(job["grid_deg"], float))
        print(json.dumps({"seconds": seconds, "angle_deg": angle_deg}), flush=True)
