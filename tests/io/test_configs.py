from pathlib import Path

import pytest

from cloaf import InputError
from cloaf.io.configs import write_config
from cloaf.paths import CONFIGS
from cloaf.training.recipes.catalogue import load_recipe

TEXT = "extends: demo\noutput: 007\ntrainer:\n  learning_rate: 1e-3\n  steps: 010\n"


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_shipped_configs_load_and_survive_being_saved(path, tmp_path):
    write_config(tmp_path / "saved.yaml", recipe := load_recipe(path, []))
    assert load_recipe(tmp_path / "saved.yaml", []) == recipe


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_inheritance_overrides_and_numbers(encoding, tmp_path):
    (tmp_path / "a.yaml").write_text(TEXT, encoding=encoding, newline="\r\n")
    recipe = load_recipe(tmp_path / "a.yaml", ["--trainer.batch_size", "3", "--model.freeze=[backbone]"])
    assert (recipe.output, recipe.trainer.learning_rate, recipe.trainer.steps) == (Path("007"), 1e-3, 10)
    assert (recipe.trainer.batch_size, recipe.model.freeze, recipe.model.checkpoint) == (3, ["backbone"], Path("base"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT + "  stesp: 4\n", "unknown key `trainer.stesp`; did you mean `steps`"),
        (TEXT + "  steps: 4\n", "line 6: the key 'steps' appears twice"),
        (TEXT + "  batch_size: many\n", "`trainer.batch_size` is 'many'"),
        (TEXT + "seed: !!python/object/apply:os.getpid []\n", "line 6"),
        (TEXT + "hardware: {accelerator: cuda, devices: 64}\n", "cuda devices"),
        ("recipe: coap\noutput: x\n", "`data` is missing"),
        ("extends: absent\n", "a.yaml: extends `absent`"),
        ("version: 2\n", "upgrade"),
        ("a0: &a0 [0]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k},' * 9}]\n" for k in range(12)), "values"),
        ("[" * 5000, "levels"),
    ],
    ids=range(10),
)
def test_faults_are_named(text, message, tmp_path):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_recipe(tmp_path / "a.yaml", [])
