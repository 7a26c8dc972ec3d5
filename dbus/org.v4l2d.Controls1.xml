<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!-- The controls of a node. A value is `b` for a boolean, `s` for a string, and `x` for all else. -->
  <interface name="org.v4l2d.Controls1">
    <!-- The names of the saved presets, sorted. -->
    <property name="Presets" type="as" access="read"/>

    <!-- Whether there is a control `privacy`: a switch or a shutter. Presets and a reset never change it. -->
    <property name="HasPrivacy" type="b" access="read"/>

    <!--
      Each with `name s` (as `v4l2-ctl` spells it), `label s`, `id u`, `type s`, `minimum x`, `maximum x`,
      `step t`, `default`, `value`, `menu a{us}`, `dimensions au` and `flags as`. Buttons, arrays, compound
      and unreadable controls have no `value`. `remembered` is the stored value, if there is one. `action b` marks
      speeds, relative moves and buttons, and `moves as` has the directions that the control gives `Move`.
      `temporary b` marks a value from `SetTemporary`. The flag `software` marks the controls that the daemon carries
      out itself. A control that the camera cannot describe is left out, and named in `Node1.Quirks`.
    -->
    <method name="ListControls">
      <annotation name="org.v4l2d.Access" value="capture"/>
      <arg name="controls" type="aa{sv}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="QList&lt;QVariantMap&gt;"/>
    </method>

    <!-- Reads the named controls, or all readable ones if there is no name. The names of older kernels work too. -->
    <method name="GetControls">
      <annotation name="org.v4l2d.Access" value="capture"/>
      <arg name="names" type="as" direction="in"/>
      <arg name="values" type="a{sv}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="QVariantMap"/>
    </method>

    <!--
      Sets all of them or none, automatic modes first, and remembers all but actions. A menu item goes by number
      or by name, and a number may be text. Returns what the driver took.
    -->
    <method name="SetControls">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="values" type="a{sv}" direction="in"/>
      <arg name="taken" type="a{sv}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.In0" value="QVariantMap"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="QVariantMap"/>
    </method>

    <!--
      Like `SetControls`, and adds each of `amounts` to the control of its name. An amount is rounded up to whole
      steps, and the sum stops at the ends of the range. `values` may be empty.
    -->
    <method name="AdjustControls">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="amounts" type="a{sv}" direction="in"/>
      <arg name="values" type="a{sv}" direction="in"/>
      <arg name="taken" type="a{sv}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.In0" value="QVariantMap"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.In1" value="QVariantMap"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="QVariantMap"/>
    </method>

    <!--
      Like `SetControls`, and stores nothing. The values take the place of the remembered ones until the camera is
      unplugged, the daemon restarts, or they are set, forgotten or reset.
    -->
    <method name="SetTemporary">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="values" type="a{sv}" direction="in"/>
      <arg name="taken" type="a{sv}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.In0" value="QVariantMap"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="QVariantMap"/>
    </method>

    <!-- Like `AdjustControls`, with the results kept as by `SetTemporary`. -->
    <method name="AdjustTemporary">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="amounts" type="a{sv}" direction="in"/>
      <arg name="values" type="a{sv}" direction="in"/>
      <arg name="taken" type="a{sv}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.In0" value="QVariantMap"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.In1" value="QVariantMap"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="QVariantMap"/>
    </method>

    <!-- Stops restoring the named controls. They keep their present values. -->
    <method name="ForgetControls">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="names" type="as" direction="in"/>
    </method>

    <!--
      Saves the present values of the settings under a name, in place of any preset of that name. Actions, and
      values that an automatic mode governs, are left out. A name has 1 to 64 characters of any script, and matches
      in any letter case. A node may have 64 presets.
    -->
    <method name="SavePreset">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="name" type="s" direction="in"/>
    </method>

    <!-- Like `SavePreset`, but holds only the named controls, such as those of a position. No name means all. -->
    <method name="SavePartialPreset">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="name" type="s" direction="in"/>
      <arg name="controls" type="as" direction="in"/>
    </method>

    <!-- Sets all of a preset's values or none, and remembers them. An unknown name is an `InvalidArgument`. -->
    <method name="ApplyPreset">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="name" type="s" direction="in"/>
    </method>

    <!-- Deletes a preset. The controls keep their values. -->
    <method name="DeletePreset">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="name" type="s" direction="in"/>
    </method>

    <!--
      Moves the camera by one step: `left` or `right`, `up` or `down`, `in` or `out`, and `near` or `far`. The daemon
      starts the motors, stops them after `seconds d` (default 0.25, at most 5) whatever becomes of the caller, and
      then returns. `speed d`, up to 1, is a part of the top speed, or of the longest relative move.
      Where the camera has no motor, the step changes `digital_pan`, `digital_tilt` or `digital_zoom`.
    -->
    <method name="Move">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="directions" type="as" direction="in"/>
      <arg name="options" type="a{sv}" direction="in"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.In1" value="QVariantMap"/>
    </method>

    <!--
      Puts back the driver's defaults, stops the motors, and forgets the remembered values. If some controls
      refuse, it resets the others and fails with their names.
    -->
    <method name="ResetControls">
      <annotation name="org.v4l2d.Access" value="configure"/>
    </method>

    <!--
      The controls that changed. A change by another program is seen within 1 s during a capture, and otherwise
      when that program closes the node.
    -->
    <signal name="ControlsChanged">
      <arg name="values" type="a{sv}"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="QVariantMap"/>
    </signal>
  </interface>
</node>
