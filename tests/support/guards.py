"""For tools/check-guards: a file, a guard in it, what replaces that, and part of the name of a test that notices."""

BUS, STREAMS, TRANSPORTS = (f"v4l2d/daemon/{name}/" for name in ("bus", "streams", "transports"))
GUARDS = [
    (BUS + "interfaces/manager.py", "await self.bridge.check_is_calling(client)", "", "only_the_bridge_acts"),
    (BUS + "dispatch.py", 'method.access != "none"', "False", "each_action_opens_its_own_methods"),
    (BUS + "access.py", "await self._means_no_polkit(error)", "True", "polkit_that_fails_to_start"),
    (BUS + "introspection.py", "access not in _ACCESS", "False", "no_access_annotation"),
    ("v4l2d/daemon/sources/frames.py", " | memfd.SEAL_FUTURE_WRITE", "", "cannot_write_to_a_frame"),
    ("v4l2d/bridges/files/filesystem.py", "self._spent_nodes.add(request.node)", "", "reopening_through_proc"),
    (STREAMS + "manager.py", "client.needs_seat and", "False and", "pauses_and_shows_nothing"),
    (STREAMS + "session.py", "self._policy.blocks(self.source) or ", "", "kill_switch_closes_the_camera"),
    ("v4l2d/daemon/service.py", "store.was_blocked", "set()", "kill_switch_lasts_across"),
    (STREAMS + "router.py", "buffer.retire(self._wake)", "", "has_left_sees_no_later_frame"),
    (STREAMS + "manager.py", "%s began to capture", "%.0s began to capture", "polkit_judges_the_program"),
    (
        BUS + "intake.py",
        "= self._offer",
        "= lambda _, data, a, b, __: spawn(self._reply(data[a:b], 0))",
        "during_a_flood",
    ),
    ("v4l2d/daemon/systemd.py", "hear_from_bus()", 'ask_bus("GetId", "")', "jams_the_broker"),
    (BUS + "intake.py", "_MOST_UNREAD = 8 << 20", "_MOST_UNREAD = 8 << 50", "reads_no_replies"),
    (STREAMS + "quota.py", "MOST_MEMORY = 2 << 30", "MOST_MEMORY = 2 << 40", "eighty_huge_snapshots"),
    (STREAMS + "quota.py", "self.kept_buffers.size_for(client.uid)", "0", "frames_that_a_client_keeps"),
    (TRANSPORTS + "shared.py", "if has_unread:", "if False:", "until_their_descriptors_are_taken"),
    (TRANSPORTS + "shared.py", "Reason.PROTOCOL_ERROR if has_sent_data else ", "", "rubbish_costs_a_client"),
    ("v4l2d/common/text.py", "if text.isprintable():", "if True:", "become_harmless_text"),
    ("v4l2d/cli/commands/__init__.py", '"-t", "--seconds", ', '"-t", ', "no_command_or_flag_is_lost"),
    ("v4l2d/cli/commands/usage.py", "dropped", "missed", "no_json_key_is_lost"),
    ("dbus/org.v4l2d.Node1.xml", '"Infrared"', '"InfraRed"', "no_dbus_member_is_lost"),
    ("v4l2d/client/stream.py", "latest", "newest", "no_python_name_or_parameter_is_lost"),
]
