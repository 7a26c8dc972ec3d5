<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!-- The [controls](controls.md) of a node. A value is `b` for a boolean, `s` for a string, and `x` for all else. -->
  <interface name="org.v4l2d.Controls1">
    <!-- The names of the saved presets, sorted. -->
    <property name="Presets" type="as" access="read"/>

    <!-- Whether there is a control `privacy`: a switch or a shutter. -->
    <property name="HasPrivacy" type="b" access="read"/>

    <!--
      Each with `name s`, `label s`, `id u`, `type s`, `minimum x`, `maximum x`, `step t`, `default`, `value`, `menu
      a{us}`, `dimensions au` and `flags as`. Buttons, arrays, compound and unreadable controls have no `value`.
      `remembered` is the stored value, if any. `action b` marks speeds, relative moves and buttons, and `temporary b`
      a value from `SetTemporary`. `moves as` has the directions that the control gives `Move`. The flag `software`
      marks the daemon's own controls.
    -->
    <method name="ListControls">
      <annotation name="org.v4l2d.Access" value="capture"/>
      <arg name="controls" type="aa{sv}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="QList&lt;QVariantMap&gt;"/>
    </method>

    <!-- Reads the named controls, or with no name all readable ones. -->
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
      Like `SetControls`, and adds each of `amounts` to its control, in whole steps and within its range. `values`
      may be empty.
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

    <!-- `SetControls` for [temporary values](controls.md), which are not stored. -->
    <method name="SetTemporary">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="values" type="a{sv}" direction="in"/>
      <arg name="taken" type="a{sv}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.In0" value="QVariantMap"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="QVariantMap"/>
    </method>

    <!-- `AdjustControls` for temporary values. -->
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

    <!-- Saves the present settings as a [preset](settings.md). -->
    <method name="SavePreset">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="name" type="s" direction="in"/>
    </method>

    <!-- `SavePreset` for the named controls only. No name means all. -->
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
      Moves the camera by one [step](controls.md): `left`, `right`, `up`, `down`, `in`, `out`, `near` or `far`. The
      options are `seconds d` (default 0.25, at most 5) and `speed d` (up to 1). Returns once the motors are stopped.
    -->
    <method name="Move">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="directions" type="as" direction="in"/>
      <arg name="options" type="a{sv}" direction="in"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.In1" value="QVariantMap"/>
    </method>

    <!--
      Puts back the defaults, stops the motors, and forgets the remembered values. An error names the controls that
      refused; the others are reset.
    -->
    <method name="ResetControls">
      <annotation name="org.v4l2d.Access" value="configure"/>
    </method>

    <!--
      The controls that changed. Another program's change is seen within 1 s during a capture, else when it closes the
      node.
    -->
    <signal name="ControlsChanged">
      <arg name="values" type="a{sv}"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="QVariantMap"/>
    </signal>
  </interface>
</node>
