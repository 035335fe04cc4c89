import numpy as np
import pytest

from trainer.errors import InputError
from trainer.studies.checkpoint import Checkpoint, decode, encode
from trainer.studies.folder import Folder
from trainer.studies.runs import Run
from trainer.studies.settings import make_settings
from trainer.studies.training import advance, check_idea

IDEAS = "tests.trainer.studies.ideas"
TINY = ["n_captures=305", "rounds=3", "array=ula:4"]
RUN = Run("scaffold", "ln-ci", 3, 0)


def test_a_run_saved_after_every_round_ends_as_one_that_never_paused():
    settings = make_settings("quick", [*TINY, "learning_rate=0.02", "batch_size=32"])
    whole, paused = advance(settings, Checkpoint(RUN, 3), np.inf), Checkpoint(RUN, 3)
    for _ in range(3):
        paused = decode(encode(advance(settings, paused, 0)))
    assert all(private["variate.output.bias"].any() for private in paused.privates.values())
    np.testing.assert_equal((paused.state, paused.privates), (whole.state, whole.privates))
    np.testing.assert_equal(paused.column("msae"), whole.column("msae"))


def test_a_run_that_diverges_ends_there():
    settings = make_settings("quick", TINY, f"{IDEAS}:Linear", f"{IDEAS}:explode")
    checkpoint = decode(encode(advance(settings, Checkpoint(RUN, 3), np.inf)))
    assert checkpoint.diverged and len(checkpoint.history) == 1 and checkpoint.rounds_left == 0


@pytest.mark.parametrize(
    ("assignments", "idea", "cause"),
    [
        ([], {"network": f"{IDEAS}:Narrow"}, r"shape \(n, 61\)"),
        ([], {"network": "builtins:slice"}, "torch module"),
        ([], {"loss": f"{IDEAS}:unreduced"}, "one number"),
        (["batch_size=1"], {}, "batch_size"),
        (["array=ula"], {}, "array"),
    ],
)
def test_a_mistaken_idea_is_named_before_any_run(assignments, idea, cause):
    with pytest.raises(InputError, match=cause):
        check_idea(make_settings("quick", assignments, **idea))


def test_a_folder_is_bound_to_its_settings_by_its_first_result(tmp_path):
    folder = Folder(tmp_path / "study")
    with folder.claim(make_settings("quick", ["snr_db=3"])):
        pass
    with folder.claim(make_settings("quick")):
        folder.save(Checkpoint(RUN, 3))
        with (
            pytest.raises(InputError, match="Another study"),
            Folder(folder.path).claim(make_settings("quick")),
        ):
            pass
    with (
        pytest.raises(InputError, match=r"\(snr_db, mu\)"),
        folder.claim(make_settings("quick", ["snr_db=3", "mu=1"])),
    ):
        pass
    assert folder.settings() == make_settings("quick")


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "report.md").write_text("mine")
    with pytest.raises(InputError, match="other files"), Folder(tmp_path).claim(make_settings("quick")):
        pass
    assert not (tmp_path / "settings.json").exists()


def test_a_damaged_run_is_named(tmp_path):
    folder = Folder(tmp_path)
    folder.save(Checkpoint(RUN, 3))
    (file,) = (tmp_path / "runs").iterdir()
    file.write_bytes(file.read_bytes()[:-3])
    with pytest.raises(InputError, match=f"{RUN.name}.* is damaged"):
        folder.checkpoint(RUN)
