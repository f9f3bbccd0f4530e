from pathlib import Path
from types import MappingProxyType

import pytest

from cloaf import InputError
from cloaf.io.configs import read_config, write_config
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
        ("extends: absent\n", "a.yaml: line 1: extends `absent`"),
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


@pytest.fixture(params=["file", "flag"])
def over_named_sets(request, tmp_path):
    """Load a `data.test` over the sets `a` and `b`, which have themselves replaced a single 3DPW set."""
    named = "{a: {kind: 3dpw, path: a}, b: {kind: rendered}}"
    (tmp_path / "parent.yaml").write_text(f"extends: table2\ndata: {{test: {named}}}")

    def load(test):
        if request.param == "flag":
            return load_recipe(tmp_path / "parent.yaml", ["--data.test", test])
        (tmp_path / "child.yaml").write_text(f"extends: parent\ndata: {{test: {test}}}")
        return load_recipe(tmp_path / "child.yaml")

    return load


@pytest.mark.parametrize(
    ("test", "paths"),
    [
        ("{kind: 3dpw, path: c}", {"test": "c"}),
        ("{kind: folder, path: c}", {"test": "c"}),
        ("{b: null}", {"test.a": "a"}),
        ("{a: {path: c}, b: null, d: {kind: folder, path: d}}", {"test.a": "c", "test.d": "d"}),
    ],
)
def test_the_later_form_of_the_test_sets_wins(test, paths, over_named_sets):
    sets = over_named_sets(test).data.held_out(validation=False)
    assert {name: str(source.path) for name, source in sets.items()} == paths


@pytest.mark.parametrize(
    ("test", "message"),
    [
        ("{path: data/3dpw}", "(child.yaml|--data.test): .*`--data.test.NAME.path`"),
        ("{path: null}", "`--data.test.NAME.path`"),
        ("{kind: 3dpw, path: c, d: {kind: rendered}}", "`kind` is no set"),
    ],
)
def test_a_key_of_no_named_set_is_refused(test, message, over_named_sets):
    with pytest.raises(InputError, match=message):
        over_named_sets(test)


def test_own_keys_are_those_of_the_users_files_and_flags(tmp_path):
    (tmp_path / "a.yaml").write_text("extends: demo\nseed: 1\n")
    (tmp_path / "b.yaml").write_text("extends: a\ndata: {val: null}\n")
    flags = ["--trainer={steps: 3}", "--loss.coap.weight", "2"]
    own_keys = read_config(tmp_path / "b.yaml", flags).own_keys
    assert own_keys == {("seed",), ("data", "val"), ("trainer", "steps"), ("loss", "coap", "weight")}

    recipe = load_recipe(tmp_path / "b.yaml", flags).model_copy(update={"output": tmp_path})
    assert recipe.is_set_by_user(("data", "val", "path")) and recipe.is_set_by_user(("loss", "coap"))
    assert not recipe.is_set_by_user(("trainer", "learning_rate"))
    assert type(recipe)(output=tmp_path).is_set_by_user(("trainer", "learning_rate"))


@pytest.mark.parametrize("overrides", [{"trainer.steps": 5}, {"trainer": MappingProxyType({"steps": 5})}])
def test_mappings_act_as_files_and_flags_do(overrides, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.yaml").write_text("extends: demo\nseed: 1\n")
    Path("b.yaml").write_text("extends: a\ndata: {val: null}\n")
    content = {"extends": "a", "data": {"val": None}}
    config = read_config(content, overrides)
    expected = read_config("b.yaml", ["--trainer.steps", "5"])
    assert config == expected and config.own_keys == expected.own_keys
    assert content == {"extends": "a", "data": {"val": None}}
    assert read_config({"extends": "demo"}) == read_config("demo")


def test_faults_in_mappings_are_named():
    with pytest.raises(InputError, match="the config: extends `absent`"):
        read_config({"extends": "absent"})
    endless = {}
    endless["trainer"] = endless
    with pytest.raises(InputError, match="the override `trainer`: over 32 levels"):
        read_config("demo", endless)


SAVED = """extends: demo
output: runs/mine
model:
  freeze: [backbone, head]
data:
  test:
    kind: coco
    path: labels.json
    images: images
trainer:
  steps: 2000
  learning_rate: 0.00025
  batch_size: 16
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\n", "\r"),
        ("\n", " \t\r\n"),
        (" ", "\u00a0"),
        (": ", ":\t"),
        (": ", "\u202f: "),
        ("output", "\ufeffoutput"),
        ("2000", "\u200b2000\u00a0# steps"),
        ("2000", "'2000'"),
        ("2000", "2_000"),
        ("2000", "+2000.0"),
        ("0.00025", "2.5E-04"),
        ("0.00025", ".00025"),
        ("extends", "---\nversion: 1.0\nextends"),
    ],
)
def test_a_config_as_editors_save_it_is_the_same_config(old, new, tmp_path):
    (tmp_path / "clean.yaml").write_text(SAVED)
    (tmp_path / "a.yaml").write_text(SAVED.replace(old, new), encoding="utf-8", newline="")
    assert load_recipe(tmp_path / "a.yaml") == load_recipe(tmp_path / "clean.yaml")


def test_the_spaces_in_a_users_text_are_kept(tmp_path):
    (tmp_path / "a.yaml").write_text("output:\u00a0at 9\u202fAM\nbody: 'a,\u00a0b'\n", encoding="utf-8")
    assert read_config(tmp_path / "a.yaml") == {"output": "at 9\u202fAM", "body": "a,\u00a0b"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("extends", "```yaml\nextends", "line 1: .*Markdown fence"),
        ("demo", "Demo", "line 1: extends `Demo`"),
        ("extends", "Extends", "line 1: unknown key `Extends`; did you mean `extends`"),
        ("output", "recipe: Regressor\noutput", "line 2: the recipe 'Regressor'"),
        ("runs/mine", "\u201cruns/mine\u201d", "line 2: .*typographic quotes"),
        ("runs/mine", '"C:\\runs\\mine"', "line 2: a backslash"),
        ("runs/mine", '"runs/mine', "line 2: .*quoted"),
        ("runs/mine", "runs\x00", "line 2: .*control character"),
        ("head]", "head", "line 4: .*flow sequence"),
        ("coco", "COCO", "line 7: .*'COCO'.*'coco'"),
        ("  steps", "\tsteps", "line 11: .*tab"),
        ("steps: ", "steps:", "line 11: .*no space after the colon"),
        ("steps: ", "steps ", "line 11: .*no colon"),
        ("steps: ", "steps\uff1a", "line 11: .*full-width"),
        ("steps", "STEPS", "line 11: .*did you mean `steps`"),
        ("2000", "2,000", "line 11: .*plain digits"),
        ("2000", "2\u00a0000", "line 11: .*plain digits"),
        ("2000", "2.000", "line 11: .*may mean 2 or 2000"),
        ("2000", "", "line 11: `trainer.steps` has no value"),
        ("learning_rate: ", "learning_rate = ", "line 12: .*`=`"),
        ("0.00025", "0,00025", "line 12: .*decimal point"),
        ("0.00025", ".nan", "line 12: .*finite"),
    ],
)
def test_a_slip_is_named_with_its_own_file_and_line(old, new, message, tmp_path):
    (tmp_path / "a.yaml").write_text(SAVED.replace(old, new), encoding="utf-8", newline="\r\n")
    (tmp_path / "child.yaml").write_text("extends: a\ntrainer:\n  batch_size: 4\n")
    with pytest.raises(InputError, match=f"a.yaml: {message}"):
        load_recipe(tmp_path / "child.yaml")


def test_a_flags_fault_is_not_blamed_on_a_line(tmp_path):
    (tmp_path / "a.yaml").write_text(SAVED)
    with pytest.raises(InputError, match=r"a\.yaml: `trainer\.steps` is 'many'"):
        load_recipe(tmp_path / "a.yaml", ["--trainer.steps", "many"])
