<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!-- The daemon, at `/org/v4l2d`. The same object is the `org.freedesktop.DBus.ObjectManager` of all others. -->
  <interface name="org.v4l2d.Manager1">
    <!-- The version of the daemon. -->
    <property name="Version" type="s" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="const"/>
    </property>

    <!-- The chosen device if it is present, else the best camera, else `/`. -->
    <property name="DefaultDevice" type="o" access="read"/>

    <!-- The `Sharing` of each camera that has no setting of its own, also of one that is plugged in later. -->
    <property name="DefaultSharing" type="s" access="read"/>

    <!-- Whether the kill switch for all cameras is on. -->
    <property name="Blocked" type="b" access="read"/>

    <!--
      Finds a device by its id, alias, name, serial, `bus_info` or `/dev` path (links too), or by `default`.
      Names and aliases match in any letter case. `NotFound` and `Ambiguous` list the possible devices.
    -->
    <method name="FindDevice">
      <annotation name="org.v4l2d.Access" value="none"/>
      <arg name="selector" type="s" direction="in"/>
      <arg name="device" type="o" direction="out"/>
    </method>

    <!-- Chooses the default device, and remembers it. An empty selector returns to the automatic choice. -->
    <method name="SetDefaultDevice">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="selector" type="s" direction="in"/>
    </method>

    <!--
      Sets and remembers `DefaultSharing`, and returns as `SetSharing` does. `SetSharing("off")` counts as a camera's own
      setting only for as long as the default is not `off`.
    -->
    <method name="SetDefaultSharing">
      <annotation name="org.v4l2d.Access" value="administer"/>
      <arg name="mode" type="s" direction="in"/>
    </method>

    <!--
      The kill switch. Turning it on returns once the cameras are closed: streams become `blocked`, and new
      captures fail. If a camera hangs and cannot be closed, the call gives `Timeout` after 15 s, and the switch
      is on all the same. It lasts across restarts. Turning it off lets the streams go on.
    -->
    <method name="SetBlocked">
      <annotation name="org.v4l2d.Access" value="administer"/>
      <arg name="blocked" type="b" direction="in"/>
    </method>

    <!--
      The [rules](privacy.md#rules-for-programs) that bind the caller's programs. An administrator gets all. Each has
      `program s`, `device s` (an id, or empty), `rule s`, and `uid u` unless it binds everyone.
    -->
    <method name="ListRules">
      <annotation name="org.v4l2d.Access" value="none"/>
      <arg name="rules" type="aa{sv}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="QList&lt;QVariantMap&gt;"/>
    </method>

    <!--
      Sets and remembers a rule for the caller's programs, or for everyone's if the caller may `administer` with no
      password. `program` is a process name, an application id, or `*` for every other program. `device` is a
      selector, or empty for every camera. `rule` is `allow`, `deny`, or empty to remove it. The call returns once
      the streams that are now denied have ended.
    -->
    <method name="SetRule">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="program" type="s" direction="in"/>
      <arg name="device" type="s" direction="in"/>
      <arg name="rule" type="s" direction="in"/>
    </method>

    <!-- Somebody's rules have changed. -->
    <signal name="RulesChanged"/>

    <!--
      A capture or a snapshot was refused. `details` has `ClientName`, `ClientPid`, `ClientUid` and `AppId` as in
      `Stream1`, and `Reason s`: `rule`, or `blocked` for a kill switch.
    -->
    <signal name="CaptureDenied">
      <arg name="device" type="o"/>
      <arg name="details" type="a{sv}"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out1" value="QVariantMap"/>
    </signal>

    <!--
      Drops the alias and the settings of a device, by its id or alias if it is not present. The camera keeps
      its present values.
    -->
    <method name="Forget">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="selector" type="s" direction="in"/>
    </method>

    <!--
      Every device that is present or remembered, by name. Each has `id s`, `name s`, `alias s`, `present b`,
      `remembered b` and `sharing s`. The name is empty if the device has not been seen.
    -->
    <method name="ListKnown">
      <annotation name="org.v4l2d.Access" value="none"/>
      <arg name="devices" type="aa{sv}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="QList&lt;QVariantMap&gt;"/>
    </method>

    <!--
      Gives the alias, the settings and the presets of `source`, and its place as the default, to `target`. Either
      may be absent. It fails if `target` would lose an alias or a preset of its own. Sharing moves too, if the
      caller may `administer`.
    -->
    <method name="MoveSettings">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="source" type="s" direction="in"/>
      <arg name="target" type="s" direction="in"/>
    </method>

    <!-- The settings of all remembered devices, as JSON. -->
    <method name="ExportSettings">
      <annotation name="org.v4l2d.Access" value="capture"/>
      <arg name="json" type="s" direction="out"/>
    </method>

    <!-- Like `ExportSettings`, for one device that is present or remembered. -->
    <method name="ExportDeviceSettings">
      <annotation name="org.v4l2d.Access" value="capture"/>
      <arg name="selector" type="s" direction="in"/>
      <arg name="json" type="s" direction="out"/>
    </method>

    <!--
      Stores all of an export or none of it, and applies it to the devices that are present. It may name absent
      devices, and what it does not name stays. A BOM, comments and trailing commas are allowed. `InvalidArgument`
      gives the line and the key of a mistake. A change of `sharing`, of `twins` or of `rules` that are not the
      caller's own also needs `administer`.
    -->
    <method name="ImportSettings">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="json" type="s" direction="in"/>
    </method>

    <!--
      Sends the beginning of the `data` of this connection's next `ImportCompressedSettings` or `PreviewImport`, if one
      call cannot hold it. Parts are joined in order, and dropped a minute after the first.
    -->
    <method name="SendSettingsPart">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="data" type="ay" direction="in">
        <annotation name="org.gtk.GDBus.C.ForceGVariant" value="true"/>
      </arg>
    </method>

    <!-- Checks `data` as `ImportCompressedSettings` does, and changes nothing. `json` is the export that would result. -->
    <method name="PreviewImport">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="data" type="ay" direction="in">
        <annotation name="org.gtk.GDBus.C.ForceGVariant" value="true"/>
      </arg>
      <arg name="json" type="s" direction="out"/>
      <arg name="needs_administrator" type="b" direction="out"/>
    </method>

    <!-- `ImportSettings` for up to 5 MiB of text, compressed with gzip to fit the 32 KiB of a call. -->
    <method name="ImportCompressedSettings">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="data" type="ay" direction="in">
        <annotation name="org.gtk.GDBus.C.ForceGVariant" value="true"/>
      </arg>
    </method>
  </interface>
</node>
