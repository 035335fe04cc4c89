"""What devices post, made with no training."""

from trainer.estimation.scoring import Scores
from trainer.federation.messages import Report, encode_update


def scores(error_deg, music_deg=10.0, n_captures=20):
    return Scores(
        n_captures=n_captures,
        accuracy=0.5,
        msae=error_deg**2,
        mean_error_deg=error_deg,
        soft_msae=error_deg**2,
        error_90_deg=error_deg,
        music_msae=music_deg**2,
        music_mean_error_deg=music_deg,
    )


def update(state, n_captures=100, **report):
    return encode_update(Report(n_captures=n_captures, **report), state)
