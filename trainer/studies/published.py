"""The numbers that Tatsuta and Sahay print. Their two figures give none."""

# Final MSAE for K = 6.
MSAE_K6 = {
    "feddoa": {"li-ci": 56.795, "ln-ci": 296.421, "li-cn": 53.245, "ln-cn": 317.462},
    "doaprox": {"li-ci": 61.943, "ln-ci": 302.247, "li-cn": 57.853, "ln-cn": 325.620},
    "fedavg": {"li-ci": 57.783, "ln-ci": 323.016, "li-cn": 54.869, "ln-cn": 346.246},
    "fedprox": {"li-ci": 67.412, "ln-ci": 337.788, "li-cn": 64.126, "ln-cn": 338.119},
    "scaffold": {"li-ci": 267.232, "ln-ci": 340.337, "li-cn": 258.440, "ln-cn": 491.503},
}
# Final accuracy for K = 6, label-non-iid, channel-iid, by (algorithm, field) and value.
SWEEPS = {
    ("fedprox", "mu"): {1.0: 0.697, 10.0: 0.653, 100.0: 0.657},
    ("feddoa", "beta"): {1e-4: 0.670, 1e-3: 0.675, 1e-2: 0.670},
}
CAPTURES, ROUNDS = 180_000, 200
