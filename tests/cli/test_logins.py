"""Second passwords, guests, and why a password was refused."""

import pytest

from tests.cli.support import run, status
from tests.support.mounts import Mount, command, mount_smb
from tests.support.samba import PASSWORD, Samba

either_dialect = pytest.mark.parametrize("vers", ["vers=1.0", "vers=default"])


@pytest.fixture(params=["never", "bad password"])
def samba(request):
    settings = {"server min protocol": "NT1", "map to guest": request.param}
    with Samba(settings | {"log level": "0 auth_audit:2"}, {"guest ok": "yes"}) as samba:
        (samba.root / "f").write_text("served")
        yield samba


@either_dialect
def test_either_password_serves_through_a_change(samba, vers):
    samba.credentials.write_text(f"username=root\npassword=next\npassword2={PASSWORD}\n")
    with mount_smb(samba, vers, "actimeo=0") as mount:
        for password in (PASSWORD, "next"):
            samba.kill()
            samba.set_password(password)
            samba.start()
            assert (mount.path / "f").read_text() == "served"
            assert status(mount.path)["user"] == "root"
    # Each password has been wrong once, and was not tried again while the other worked.
    assert (samba.home / "log").read_text().count("NT_STATUS_WRONG_PASSWORD] workstation") == 2


@either_dialect
@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (f'password="{PASSWORD}"', "the quotes around the password"),
        (f"password={PASSWORD} # mine", "the remark after the password"),
        (f"password=old\npassword2='{PASSWORD}'", "password2 was refused too; the likely cause"),
    ],
)
def test_a_refusal_names_the_likely_cause(samba, point, vers, lines, cause):
    samba.credentials.write_text(f"username=root\n{lines}\n")
    done = run(command("smbfuse"), samba.source, point, "-o", f"{vers},cred={samba.credentials}")
    (line,) = done.stderr.splitlines()
    assert done.returncode == 32 and cause in line and PASSWORD not in line


@either_dialect
def test_the_user_guest_needs_no_password(vers):
    settings = {"server min protocol": "NT1", "map to guest": "bad user"}
    with Samba(settings, {"guest ok": "yes"}) as samba:
        (samba.root / "f").write_text("served")
        for options in (["user=guest"], ["username=Guest", "password=guest"]):
            with Mount("smbfuse", samba.source, vers, *options) as mount:
                assert (mount.path / "f").read_text() == "served"
