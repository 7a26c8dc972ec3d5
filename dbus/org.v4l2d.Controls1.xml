<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!-- The controls of a node. A value is `b` for a boolean, `s` for a string, and `x` for all else. -->
  <interface name="org.v4l2d.Controls1">
    <!--
      Each with `name s` (as `v4l2-ctl` spells it), `label s`, `id u`, `type s`, `minimum x`, `maximum x`,
      `step t`, `default`, `value`, `menu a{us}`, `dimensions au` and `flags as`. Buttons, arrays, compound
      and unreadable controls have no `value`.
    -->
    <method name="ListControls">
      <annotation name="org.v4l2d.Access" value="capture"/>
      <arg name="controls" type="aa{sv}" direction="out"/>
    </method>

    <!-- Reads the named controls, or all readable ones if there is no name. -->
    <method name="GetControls">
      <annotation name="org.v4l2d.Access" value="capture"/>
      <arg name="names" type="as" direction="in"/>
      <arg name="values" type="a{sv}" direction="out"/>
    </method>

    <!--
      Sets all of them or none, automatic modes first, and remembers them. A menu item goes by number or by
      name, and a number may be text. Returns what the driver took.
    -->
    <method name="SetControls">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="values" type="a{sv}" direction="in"/>
      <arg name="taken" type="a{sv}" direction="out"/>
    </method>

    <!-- Puts back the driver's defaults, and forgets the remembered values. -->
    <method name="ResetControls">
      <annotation name="org.v4l2d.Access" value="configure"/>
    </method>

    <!--
      The controls that changed. A change by another program is seen within 1 s during a capture, and otherwise
      when that program closes the node.
    -->
    <signal name="ControlsChanged">
      <arg name="values" type="a{sv}"/>
    </signal>
  </interface>
</node>
