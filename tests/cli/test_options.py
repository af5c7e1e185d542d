import click
import pytest
from click.testing import CliRunner

from jaxdm import SpinDependent, SpinIndependent
from jaxdm.cli.options import interaction_option


def parsed(*texts):
    command = click.command()(interaction_option(lambda interaction: click.echo(interaction)))
    return CliRunner().invoke(command, [f"--interaction={text}" for text in texts])


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        ([], ""),
        (["SI"], SpinIndependent()),
        (["sd-neutron"], SpinDependent(0, 1)),
        (["si:neutron=-0.7", "sd-proton"], SpinIndependent(1, -0.7) + SpinDependent(1, 0)),
        (
            ["spin-dependent:proton=1, neutron=2,structure=zero-momentum"],
            SpinDependent(1, 2, "zero-momentum"),
        ),
        (["sd-proton:structure=zero-momentum"], SpinDependent(1, 0, "zero-momentum")),
    ],
)
def test_an_interaction_is_read(texts, expected):
    assert parsed(*texts).output == f"{expected}\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("spin", "Unknown interaction"),
        ("spin-dependent:proton=1", "Give both couplings"),
        ("si:structure=klos", "Unknown setting"),
        ("si:neutron=x", "takes a number"),
        ("si:neutron=nan", "coupling to neutrons"),
    ],
)
def test_a_wrong_one_is_refused(text, message):
    result = parsed(text)
    assert (result.exit_code, message in result.stderr) == (2, True)
