"""Domain-based DFS, against Samba as a domain controller."""

import os
import subprocess

import pytest

from smbfuse.discovery import dns
from smbfuse.discovery.controllers import parse_controllers
from tests.support.domain import CONTROLLER, DOMAIN, PASSWORD, USER, Domain
from tests.support.examples import Reader, example
from tests.support.mounts import Mount, command

pytestmark = pytest.mark.timeout(600)


@pytest.fixture(scope="module")
def domain():
    root = {"msdfs root": "yes"}
    with Domain({"dfs": root, "other": root, "data": {}}) as domain:
        (domain.home / "data" / "f").write_text("data")
        for link, target in {
            "dfs/full": f"{CONTROLLER}/data",
            "dfs/short": "DC1/data",
            "dfs/abroad": f"{DOMAIN}/other",
            "other/home": f"{CONTROLLER}/data",
        }.items():
            (domain.home / link).symlink_to("msdfs:" + target.replace("/", "\\"))
        # A controller that is preferred, and down.
        domain.add_record(DOMAIN, "dc0", "A", "127.0.0.78")
        domain.add_record(f"_msdcs.{DOMAIN}", "_ldap._tcp.dc", "SRV", f"dc0.{DOMAIN} 389 0 100")
        yield domain


@pytest.mark.parametrize("login", ["sec=krb5,seal", f"user={USER},pass={PASSWORD}"])
def test_a_domain_s_namespace(domain, login):
    with Mount("smbfuse", f"//{DOMAIN}/dfs", login, env=os.environ | domain.env) as mount:
        for link in ("full", "short", "abroad/home"):
            assert (mount.path / link / "f").read_text() == "data"
        (mount.path / "full" / "new").write_text(login)
    assert (domain.home / "data" / "new").read_text() == login


def test_the_manuals_example(domain):
    with Reader() as reader:
        reader.env |= domain.env
        mounting = example("docs/reference/smb.md", "/mnt/dfs")
        script = "mkdir /mnt/dfs\n" + mounting + "cat /mnt/dfs/full/f"
        assert reader.run(script) == "data"


def test_sysvol_with_kerberos(domain):
    with Mount("smbfuse", f"//{DOMAIN}/sysvol", "sec=krb5", env=os.environ | domain.env) as mount:
        assert "Policies" in os.listdir(mount.path / DOMAIN)


@pytest.mark.parametrize(
    ("source", "options", "complaint"),
    [
        (f"//{DOMAIN}/none", "sec=krb5", "has no namespace named 'none'"),
        (f"//{DOMAIN}/dfs", "sec=krb5,nodfs", "does not know the service"),
        (f"//{DOMAIN}/dfs", "sec=krb5,cruid=4321", "no Kerberos ticket"),
    ],
)
def test_each_failure_has_its_own_line(domain, tmp_path, source, options, complaint):
    words = [command("smbfuse"), source, tmp_path, "-o", options]
    env = os.environ | domain.env
    result = subprocess.run(words, capture_output=True, text=True, timeout=120, env=env)
    assert (result.returncode, complaint in result.stderr) == (32, True), result.stderr


def test_only_the_domain_s_own_hosts_count_as_its_controllers():
    def record(priority, host):
        name = dns.encode_name(tuple(host.encode().split(b".")))
        return dns.Record((b"x",), 33, priority.to_bytes(2) + bytes(4) + name)

    hosts = [(5, f"b.{DOMAIN}"), (0, f"not{DOMAIN}"), (1, f"A.{DOMAIN}"), (0, f"a\\b.{DOMAIN}")]
    answer = dns.encode(dns.Message(0, dns.FLAG_RESPONSE, records=[record(*h) for h in hosts]))
    assert parse_controllers(answer, DOMAIN) == [f"a.{DOMAIN}", f"b.{DOMAIN}"]
