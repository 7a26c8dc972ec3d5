"""The policy module, compiled with a small base policy. A `neverallow` then fails just where it grants something."""

import pytest

from tests.support.commands import CHECKOUT, run

BASE = """
(class process (transition dyntransition))
(class fd (use))
(class fifo_file (getattr ioctl open read write))
(class file (getattr map open read write))
(class unix_stream_socket (connectto getattr getopt setopt read write shutdown))
(classorder (process fd fifo_file file unix_stream_socket))
(sid kernel) (sidorder (kernel)) (sensitivity s0) (sensitivityorder (s0))
(user u) (role r) (type kernel_t) (userrole u r) (roletype r kernel_t) (userlevel u (s0)) (userrange u ((s0) (s0)))
(sidcontext kernel (u r kernel_t ((s0) (s0))))
(allow kernel_t self (process (transition)))
"""
FEDORA = """
(type system_dbusd_t) (type unconfined_service_t) (type tmpfs_t)
(type user_t) (typeattribute userdomain) (typeattributeset userdomain (user_t))
"""


def compile_with(directory, text):
    (directory / "base.cil").write_text(BASE + text)
    return run("secilc", "base.cil", CHECKOUT / "selinux/v4l2d.cil", cwd=directory, check=False)


@pytest.mark.parametrize("names", ["", FEDORA], ids=["without Fedora's names", "with them"])
def test_the_module_compiles(tmp_path, names):
    result = compile_with(tmp_path, names)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    ("access", "is_granted"),
    [
        ("system_dbusd_t unconfined_service_t (fifo_file (read))", True),
        ("system_dbusd_t unconfined_service_t (unix_stream_socket (read))", True),
        ("system_dbusd_t unconfined_service_t (unix_stream_socket (write))", True),
        ("user_t unconfined_service_t (fifo_file (read))", True),
        ("user_t tmpfs_t (file (map))", True),
        ("system_dbusd_t unconfined_service_t (unix_stream_socket (connectto))", False),
        ("user_t tmpfs_t (file (open))", False),
    ],
)
def test_it_lets_descriptors_pass_and_opens_nothing(tmp_path, access, is_granted):
    result = compile_with(tmp_path, f"{FEDORA} (neverallow {access})")
    assert ("neverallow check failed" in result.stderr, result.returncode != 0) == (is_granted, is_granted)
