import dataclasses
import json
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

from otfs_deploy import load_recipe
from otfs_deploy._checkpoint import Checkpoint
from otfs_deploy._shipped import FOLDER
from otfs_deploy._torch_backend import as_detector
from otfs_runtime import Channel, Link, OtfsError
from support import COMMAND, FAMILIES, FIXTURES, errors

BRIEF = ("--validation-frames", "8", "--quiet")
TINY = ("--grid", "12x8", "--batch", "2", "--iterations", "2", "--paths", "2,3", *BRIEF)
RECIPE = 'steps = 7\nsnr_db = [10, 20]  # ±\n\n[model]\nfamily = "amp-gnn"\nmodulation = "qpsk"\n'


def weights(path):
    return Checkpoint.load(path).model.state_dict()


@pytest.mark.parametrize("loss", ["cross-entropy", "l2"])
def test_training_lowers_the_ber(cli, loss):
    """Plain AMP diverges on many channels of eight paths, and the GNN must learn to steady it."""
    flags = (
        "--family",
        "amp-gnn",
        "--iterations",
        8,
        "--paths",
        8,
        "--snr-db",
        "18:22",
        "--loss",
        loss,
        *BRIEF,
    )
    cli("train", "-o", "start.safetensors", "--steps", 1, "--learning-rate", 1e-9, *flags)
    assert "validation BER" in cli(
        "train",
        "-o",
        "end.safetensors",
        "--steps",
        40,
        "--learning-rate",
        0.02,
        "--batch",
        4,
        *flags,
    )
    frames = Link(paths=8).simulate(10)
    before, after = (
        errors(as_detector(Checkpoint.load(f"{name}.safetensors").model), frames)
        for name in ("start", "end")
    )
    assert after < 0.8 * before


@pytest.mark.parametrize("family", FAMILIES)
def test_the_seed_decides_the_weights(cli, family):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        cli(
            "train",
            "-o",
            f"{name}.safetensors",
            "--family",
            family,
            "--steps",
            3,
            "--seed",
            seed,
            *TINY,
        )
    assert Path("a.safetensors").read_bytes() == Path("b.safetensors").read_bytes()
    assert not torch.equal(*(weights(f"{name}.safetensors")["gnn.project.weight"] for name in "ac"))


def test_a_killed_run_resumes_to_the_same_weights(cli):
    flags = ("--steps", "60", "--checkpoint-every", "5", *TINY)
    with subprocess.Popen([*COMMAND, "train", "-o", "killed.safetensors", *flags]) as process:
        while not Path("killed.safetensors").exists():
            assert process.poll() is None
            time.sleep(0.005)
        process.kill()
    assert Checkpoint.load("killed.safetensors").step < 60
    for name in ("killed", "whole"):
        cli("train", "-o", f"{name}.safetensors", *flags)
    torch.testing.assert_close(
        weights("killed.safetensors"), weights("whole.safetensors"), rtol=0, atol=0
    )


def test_another_runs_file_is_left_alone(cli):
    cli("train", "-o", "a.safetensors", "--steps", 2, *TINY)
    before = Path("a.safetensors").read_bytes()
    for change, message in [((1,), "another steps"), ((3, "--seed", 9), "another seed, steps")]:
        assert message in cli("train", "-o", "a.safetensors", "--steps", *change, *TINY, status=1)
    assert Path("a.safetensors").read_bytes() == before


@pytest.mark.parametrize("family", FAMILIES)
def test_fine_tuning_starts_from_the_shipped_weights(cli, family):
    name = f"{family}-16qam"
    cli(
        "train",
        "-o",
        "a.safetensors",
        "--init",
        name,
        "--modulation",
        "64qam",
        "--steps",
        1,
        "--learning-rate",
        1e-8,
        *TINY,
    )
    tuned = Checkpoint.load("a.safetensors").model
    assert (tuned.spec.family, tuned.spec.modulation) == (family, "64qam")
    torch.testing.assert_close(
        tuned.state_dict()["gnn.gru.gates.weight"], weights(name)["gnn.gru.gates.weight"]
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_recipes_as_editors_save_them(tmp_path, encoding, newline):
    (tmp_path / "r.toml").write_text(RECIPE, encoding=encoding, newline=newline)
    recipe = load_recipe(tmp_path / "r.toml", {"idi_taps": 5}, batch=3, seed=None)
    assert (recipe.steps, recipe.batch, recipe.snr_db, recipe.seed) == (7, 3, (10, 20), 0)
    assert (recipe.model.modulation, recipe.model.idi_taps, recipe.model.iterations) == (
        "qpsk",
        5,
        15,
    )


@pytest.mark.parametrize("start", ["amp-gnn-qpsk", "--init=amp-gnn-qpsk"])
def test_a_family_cannot_be_swapped(cli, start):
    output = cli("train", start, "--family", "vamp-gnn", "-o", "a.safetensors", status=1)
    assert "is for amp-gnn" in output


def test_an_snr_flag_replaces_the_recipes_emphasis():
    recipe = load_recipe("vamp-gnn-16qam", snr_db=(3, 5))
    assert (recipe.snr_db, recipe.focus_snr_db, recipe.hard_snr_db) == ((3, 5), None, (3, 5))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("learning_rat = 0.1", "did you mean 'learning_rate'"),
        ("[model]\niteration = 3", "did you mean 'iterations'"),
        ("modulation = 'qpsk'", "belongs in the [model] table"),
        ("[profiles]\nstatik = 1", "did you mean 'static'"),
        ("steps = 'many'", "steps: must be a whole number"),
        ("snr_db = [20, 10]", "snr_db"),
        ("", "is empty"),
        ("steps = ", "not valid TOML"),
        ("[model]\nidi_taps = 5", "apply to amp-gnn only"),
    ],
)
def test_bad_recipes(cli, text, message):
    Path("r.toml").write_text(text)
    assert message in cli("train", "r.toml", "-o", "a.safetensors", status=1)


@pytest.mark.skipif(torch.cuda.is_available(), reason="this is about machines with no GPU")
def test_cuda_is_never_replaced_by_the_cpu(cli):
    assert "no such GPU" in cli("train", "-o", "a.safetensors", "--device", "cuda", status=1)


@pytest.mark.parametrize("path", sorted(FOLDER.rglob("*.toml")), ids=lambda path: path.stem)
def test_shipped_checkpoints_came_from_their_recipes(path):
    checkpoint = Checkpoint.load(path.stem)
    assert checkpoint.recipe == load_recipe(path.stem)
    assert checkpoint.step == checkpoint.recipe.steps


def test_version_1_still_gives_its_outputs():
    case, checkpoint = (
        np.load(FIXTURES / "v1_expected.npz"),
        Checkpoint.load(FIXTURES / "v1.safetensors"),
    )
    checkpoint.model.spec = dataclasses.replace(
        checkpoint.model.spec, delay_bins=16, doppler_bins=8
    )
    channel = Channel(case["gains"], case["delays"], case["dopplers"])
    result = as_detector(checkpoint.model).detect(case["y"], channel, case["noise_var"])
    np.testing.assert_allclose(result.llr, case["llr"], atol=5e-3)


def test_unusable_checkpoints(tmp_path):
    path, whole = tmp_path / "bad.safetensors", (FIXTURES / "v1.safetensors").read_bytes()
    tensors = {"weight": torch.ones(1)}
    for content, message in [
        (whole[:-4], "truncated"),
        (safetensors.torch.save(tensors), "not an otfs-deploy checkpoint"),
        (safetensors.torch.save(tensors, {"otfs-deploy": json.dumps({"version": 4})}), "upgrade"),
        (whole[:-4] + np.float32("nan").tobytes(), "NaN"),
    ]:
        path.write_bytes(content)
        with pytest.raises(OtfsError, match=message):
            Checkpoint.load(path)
