import shlex

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from torch_adadmm.cli.remedy import mended


def test_the_command_that_ends_a_refusal_trains(adadmm, here):
    rows = "".join(
        f"{row},n{row},{'' if row == 7 else row % 5},{'yes' if row % 5 > 1 else 'no'}\n" for row in range(30)
    )
    (here / "my table.csv").write_text("it's $5,full name,age,y\n" + rows)
    refused = adadmm(shlex.join(["data.path=my table.csv", 'data.drop=["it\'s $5"]', "problem.loss=squared"]))
    assert refused.code == 2 and "3 columns are at fault" in refused.err

    program, *arguments = shlex.split(refused.err.splitlines()[-1])

    trained = adadmm(shlex.join(arguments[2:]))
    assert (program, trained.code) == ("adadmm", 0)
    assert "30 rows, 1 feature, 2 classes" in trained.err


@pytest.mark.parametrize("name", ["a b", "it's", 'say "no"', "1e3", "null", "größe", "a,b]", "back\\", 7])
def test_a_column_arrives_as_it_was_named(name):
    (argument,) = shlex.split(mended(["+data.drop=x"], {"data.drop": (name,)}))
    assert OverridesParser.create().parse_override(argument).value() == [name]


@pytest.mark.parametrize("keys", ["data.replicas=2 delay.seconds=[0,5]", "problem.split=features"])
def test_every_holder_reads_by_the_masters_kinds(adadmm, here, keys):
    (here / "part0").write_text("c,y\n1,1\n1,2\n")
    (here / "part1").write_text("c,y\n" + "u,3\nv,4\n" * 1100)
    (here / "part2").write_text("c,y\n1,1\n")
    ended = adadmm(f"data.path=part* {keys}")
    assert ended.code == 0 and "2,203 rows, 3 features" in ended.err
