import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pytest

from otfs_deploy import load_recipe, train, training_report
from otfs_deploy._checkpoint import Checkpoint, SavedRun
from otfs_deploy._torch_backend import respecify
from otfs_deploy._training import data
from otfs_runtime import AccuracyWarning, Link

TUNE = ("train", "-o", "a.safetensors", "--init", "vamp-gnn-16qam", "--data", "site.npz")
TINY = ("--iterations", 2, "--batch", 2, "--validation-frames", 8, "--quiet")
LINK = Link(delay_bins=12, doppler_bins=4, max_delay=3, guard="slot-cp")


@pytest.fixture(autouse=True)
def _site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_site(10)


def save_site(count):
    np.savez("site.npz", taps=LINK.draw_channel(count).taps, wrap="slot", M=12, N=4)


def test_held_out_channels_are_never_trained_on():
    np.savez("numbered.npz", gains=np.ones((10, 1)), delays=np.arange(10)[:, None])
    recipe = load_recipe(data="numbered.npz", grid=(12, 4))

    def seen(batches):
        return {int(delay) for batch in batches for delay in batch.channel.delays.flat}

    assert seen(data.training_batch(recipe, step) for step in range(10)) == set(range(8))
    assert seen(data.calibration_batches(recipe, 60)) == set(range(8))
    assert seen(data.validation_batches(recipe)) == {8, 9}


def test_a_tuned_checkpoint_fits_its_file_and_goes_into_bench(cli):
    output = cli(*TUNE, "--steps", 4, "--checkpoint-every", 2, *TINY, "--plot", "history.svg")
    assert "the 2 held-out channels of site.npz, after training on the other 8" in output
    assert "BER before | BER after | BER GNN off" in " ".join(output.split())
    assert "Validation BER" in Path("history.svg").read_text()
    assert [row["step"] for row in training_report("a.safetensors").rows("history")] == [0, 2, 4]
    spec = Checkpoint.load("a.safetensors").model.spec
    assert (spec.delay_bins, spec.doppler_bins, spec.max_taps, spec.wrap) == (12, 4, 4, "slot")
    flags = ("--snr-db", 20, "--max-frames", 5, "--workers", 1)
    assert "site.npz" in cli("bench", "ber", *TUNE[-2:], "--detectors", "a.safetensors", *flags)


def test_tuning_has_defaults_of_its_own():
    assert load_recipe(data="site.npz").steps == load_recipe("vamp-gnn-16qam").steps
    assert load_recipe(data="site.npz", init="vamp-gnn-16qam").steps == 500


def test_a_finished_run_takes_more_steps_and_is_kept(cli):
    cli(*TUNE, "--steps", 2, *TINY)
    first, report = Path("a.safetensors").read_bytes(), training_report("a.safetensors")
    cli(*TUNE, "--steps", 2, *TINY)
    assert Path("a.safetensors").read_bytes() == first
    cli(*TUNE, "--steps", 5, *TINY)
    assert Path("a.step2.safetensors").read_bytes() == first
    longer = training_report("a.safetensors")
    assert longer.rows("history")[:-1] == report.rows("history")
    before, after = (SavedRun.read(f"a{name}.safetensors") for name in (".step2", ""))
    assert (after.step, after.record.trials["before"]) == (5, before.record.trials["before"])
    assert not after.weights["schedule"].equal(before.weights["schedule"])


def test_a_released_checkpoint_takes_more_steps():
    recipe = load_recipe(model={"iterations": 2}, steps=1, grid=(12, 4), validation_frames=8)
    Checkpoint(respecify(Checkpoint.load("vamp-gnn-16qam").model, recipe.model), recipe, 1).save(
        "a.safetensors"
    )
    assert 0 < train(recipe, "a.safetensors") < 0.5
    train(dataclasses.replace(recipe, steps=2), "a.safetensors")
    row = training_report("a.safetensors").rows("held_out")[0]
    assert "errors_after" in row
    assert "errors_before" not in row


def test_a_run_does_not_go_on_with_other_channels(cli):
    cli(*TUNE, "--steps", 1, *TINY)
    save_site(11)
    assert "other channels" in cli(*TUNE, "--steps", 2, *TINY, status=1)


def test_a_ruined_model_is_not_passed_in_silence():
    settings = {"init": "vamp-gnn-16qam", "data": "site.npz", "steps": 2, "validation_frames": 24}
    recipe = load_recipe(model={"iterations": 3}, learning_rate=1, **settings)
    with pytest.warns(AccuracyWarning) as caught:
        train(recipe, "ruined.safetensors")
    assert ["GNN off" in str(each.message) for each in caught] == [True, False]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        train(dataclasses.replace(recipe, learning_rate=1e-9), "same.safetensors")
    assert "gained nothing" in str(training_report("same.safetensors"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--grid", "16x8"), "for a 12x4 grid, not 16x8"),
        (("--profile", "eva"), "profiles: has no effect with --data"),
        (("--init", "amp-gnn-16qam"), "use vamp-gnn"),
        (("--held-out-share", 1), "held_out_share"),
        (("--data", "one.npz"), "holds one channel"),
    ],
)
def test_what_cannot_be_tuned(cli, flags, message):
    np.savez("one.npz", taps=LINK.draw_channel(1).taps[0], M=12, N=4)
    assert message in cli(*TUNE, *flags, status=1)
    assert not Path("a.safetensors").exists()
