"""The README's install with pipx, which scripts/check-system has run on a new Debian 12."""

from tests.system.roots import running, scratch_copy, within


def test_pipx_installs_the_commands_with_tls_and_kerberos():
    with scratch_copy("bookworm-pipx") as root, running(root):
        assert within(root, "/usr/local/bin/smbfuse --version") == "smbfuse 0.1.0\n"
        modules = "import sslpsk3, gssapi, pyfuse3"
        within(root, f"/opt/pipx/venvs/smbfuse/bin/python -IB -c '{modules}'")
