import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from smcrun.config.yaml_files import parse_yaml, to_yaml
from smcrun.support.errors import InputError


def test_scalars_mean_what_people_expect():
    text = "on: 1e-8\nno: 1e4\ny: [no, '1', 010, -.inf, true, 12:30, 2020-01-01]"
    assert parse_yaml(text, "c.yaml").content == {
        "on": 1e-8,
        "no": 1e4,
        "y": ["no", "1", 10, -float("inf"), True, "12:30", "2020-01-01"],
    }


def test_a_section_can_be_reused():
    text = "a: &box {bounds: [0, 1], size: 2}\nb: {<<: *box, size: 3}"
    assert parse_yaml(text, "c.yaml").content["b"] == {"bounds": [0, 1], "size": 3}


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}1]\n" for i in range(9))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", "line 3: 'a' is given twice; it is also on line 1"),
        ("a:\n\tb: 1", "line 2: a tab"),
        ("a: [1\nb: 2", "line 2: this is not valid YAML"),
        ("a: !!python/object/apply:os.getcwd []", "line 1: the tag"),
        ("a: " + "[" * 5000, "nested more than"),
        ("a: &a [*a]", "aliases"),
        (BOMB, "aliases"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_give_the_line(text, message):
    with pytest.raises(InputError, match=message):
        parse_yaml(text, "c.yaml")


words = st.text(max_size=8) | st.sampled_from(["1e4", "no", "null", "1_0", ".inf", "TRUE", "~"])
keys = words.filter(lambda word: word != "<<")
contents = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | words,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=3),
    max_leaves=8,
)


@settings(derandomize=True, deadline=None)
@given(st.dictionaries(keys, contents, max_size=3))
def test_a_saved_config_reads_back_the_same_here_and_elsewhere(content):
    assert parse_yaml(to_yaml(content), "c.yaml").content == content
    assert yaml.safe_load(to_yaml(content)) == content
